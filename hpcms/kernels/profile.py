"""The form in which the compiled evaluator takes a radial function."""

from dataclasses import dataclass, replace
from enum import IntEnum
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from .._native import sums
from ..arrays import Floats


class Family(IntEnum):
    """The formula of a profile. cython/kernels/profiles.hpp has the same numbers."""

    TRUNCATED_POWER = 0
    EXPONENTIAL = 1
    GAUSSIAN = 2
    TABLE = 3
    POWER_SERIES = 4
    TWO_EXPONENTIALS = 5


_SERIES_LENGTHS = (8, 12, 16, 20, 24)  # cython/kernels/profiles.hpp has unrolled code for these


@dataclass(frozen=True, eq=False)
class Profile:
    """A radial function of `rate` times the distance, which is zero from `radius` on.

    The meaning of `coefficients`, `power` and `second_rate` depends on the `family`.
    """

    family: Family
    coefficients: Floats
    rate: float
    power: int = 0
    radius: float = inf
    second_rate: float = 0.0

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
        """Return a cheaper profile that has this absolute accuracy up to the distance, if any.

        An exponential profile is replaced by its shortest sufficient Taylor series. Otherwise the
        profile itself is returned.
        """
        if self.family not in (Family.EXPONENTIAL, Family.TWO_EXPONENTIALS):
            return self
        decay = np.cumprod(np.append(1.0, -1 / np.arange(1, _SERIES_LENGTHS[-1])))
        first, *second = np.split(self.coefficients, 1 + (self.family != Family.EXPONENTIAL))
        series = np.convolve(first[::-1], decay)
        if second:
            ratios = (self.second_rate / self.rate) ** np.arange(len(series))
            series += ratios * np.convolve(second[0][::-1], decay)
        # The error grows with r, so few probes do. All series fail long before the cap on r.
        probes = np.linspace(0, min(distance, 99 / self.rate), 9)
        for length in _SERIES_LENGTHS:
            even_and_odd = np.append(series[:length:2][::-1], series[1:length:2][::-1])
            truncated = Profile(Family.POWER_SERIES, even_and_odd, self.rate)
            if np.abs(truncated(probes) - self(probes)).max() <= accuracy:
                return truncated
        return self

    def distance_at(self, value: float) -> float:
        """Return the distance at which a profile that falls from 1 to 0 reaches the value."""
        lower, upper = 0.0, 1 / self.rate
        while self(upper) > value:
            lower, upper = upper, 2 * upper
        for _ in range(4):  # 63⁴ subintervals give six digits
            probes = np.linspace(lower, upper, 64)
            crossing = max(1, int(np.argmax(self(probes) <= value)))
            lower, upper = probes[crossing - 1], probes[crossing]
        return float(upper)
