"""The form in which the compiled evaluator takes a radial function."""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from .._native import sums
from ..arrays import Floats


class Family(IntEnum):
    """Mirrors, and is explained in, cython/profiles.hpp."""

    TRUNCATED_POWER = 0
    EXPONENTIAL = 1
    GAUSSIAN = 2
    TABLE = 3
    POWER_SERIES = 4


_SERIES_LENGTHS = (8, 12, 16, 20, 24)


@dataclass(frozen=True, eq=False)
class Profile:
    """A function of `rate` times the distance, which is zero from `radius` on."""

    family: Family
    coefficients: Floats
    rate: float
    power: int = 0
    radius: float = inf

    def __call__(self, distances: ArrayLike) -> Floats:
        values = np.array(distances, np.float64, order="C")
        np.square(values, out=values)
        sums.evaluate(self, values.reshape(-1))
        return values

    def times(self, factor: float) -> "Profile":
        return replace(self, coefficients=self.coefficients * factor)

    def cut_at(self, radius: float) -> "Profile":
        return replace(self, radius=radius)

    def within(self, distance: float, accuracy: float) -> "Profile":
        """A cheaper stand-in up to that distance, if there is one: an exponential's series."""
        if self.family != Family.EXPONENTIAL:
            return self
        decay = np.cumprod(np.append(1.0, -1 / np.arange(1, _SERIES_LENGTHS[-1])))
        series = np.convolve(self.coefficients[::-1], decay)
        trials = np.linspace(0, min(distance, 99 / self.rate), 9)
        for length in _SERIES_LENGTHS:
            halves = np.append(series[:length:2][::-1], series[1:length:2][::-1])
            stand_in = Profile(Family.POWER_SERIES, halves, self.rate)
            if np.abs(stand_in(trials) - self(trials)).max() <= accuracy:
                return stand_in
        return self

    def distance_at(self, value: float) -> float:
        """Where a profile that falls from 1 to 0 reaches the value, to six digits."""
        lower, upper = 0.0, 1 / self.rate
        while self(upper) > value:
            lower, upper = upper, 2 * upper
        for _ in range(4):
            trials = np.linspace(lower, upper, 64)
            crossing = max(1, int(np.argmax(self(trials) <= value)))
            lower, upper = trials[crossing - 1], trials[crossing]
        return float(upper)
