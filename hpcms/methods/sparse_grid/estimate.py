"""A sparse grid's error at unseen points, extrapolated from what its last levels have changed.

A level's surpluses are the errors of the level before, at points which that level had not used. So
the norm of a level's change is about the error of the level before, and the remaining error is the
norm of the sum of all changes that further levels would make.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from ...arrays import Floats
from ...errors import FitWarning
from .factor import Factor
from .sketch import Sketch

# A rate is the norm of a level's change over that of the level before. These are heuristics, which
# test_sparse_grid_accuracy.py checks on random problems.
_USUAL_RATE = 2**-1.5  # the L² rate at a kink; measured rates are drawn towards it
_SLOWEST_RATE = 2**-0.5  # the L² rate at a jump
_STALLED_RATE = 0.95  # a rate this near to 1 counts as no progress
_AS_THE_MEAN = 2**-0.5  # an error of this many standard deviations explains half of the variance
_LARGE = 0.5  # an error above this share of the values always gets a warning
_NOTICEABLE = 0.02  # an interpolant that loses this share of a constant has not begun to converge
_ROUNDING = 1e-6  # nearly singular matrices end the convergence at about this relative error


@dataclass(frozen=True)
class GridErrorEstimate:
    """A fit's estimate of its own error.

    Attributes
    ----------
    error : float or None
        The RMS error at unseen points divided by the RMS of the values, or None if it is unknown.
    warning : str or None
        The text of a `FitWarning`, if the fit is poor.
    """

    error: float | None = None
    warning: str | None = None

    def warn(self, stacklevel: int) -> None:
        if self.warning:
            warnings.warn(self.warning, FitWarning, stacklevel=stacklevel + 1)


def estimate_error(
    sketch: Sketch, mean_of_one: float, factors: Sequence[Factor], ridge: float
) -> GridErrorEstimate:
    """Estimate a fit's error from the sketch of all its blocks. Local.

    `mean_of_one` is the mean over the domain of the interpolant of the constant 1, and `ridge` is
    the largest ridge that a factor's matrix has needed.
    """
    if not (sketch.counts[1] and np.isfinite(sketch.numbers).all()):
        return GridErrorEstimate()
    mean, mean_square = (sketch.moments / sketch.counts.sum()).tolist()
    if not mean_square:
        return GridErrorEstimate(None if sketch.functionals.any() else 0.0)
    # From here on, the unit is the RMS of the values on the grid.
    changes, deficit = sketch.functionals / sqrt(mean_square), abs(1 - mean_of_one)
    last, before, total = _rms(changes[0]), _rms(changes[1]), _rms(changes.sum(axis=0))
    surpluses = np.sqrt(sketch.squares[:2] / sketch.counts[:2]).tolist()
    # A level may add nothing by symmetry, and level 2 is the first that couples the factors.
    # Neither jump says anything about the rate.
    has_rate = before > 0 and surpluses[1] > _ROUNDING * surpluses[0]
    has_rate &= bool(sketch.counts[3]) or len(factors) == 1 or last < 2 * before
    ratio, rate, cosine = inf, _USUAL_RATE, 0.0
    if has_rate:
        ratio = last / before  # the rate is the geometric mean of this and two other estimates
        rate = (rate * min(ratio, 1) * min(surpluses[0] / surpluses[1], 1)) ** (1 / 3)
        cosine = float(np.mean(changes[0] * changes[1])) / (last * before or 1)
    elif deficit > _NOTICEABLE:
        rate = _SLOWEST_RATE
    error = last * _tail(min(rate, _SLOWEST_RATE), cosine)

    # Kernels that do not reach between the points make small changes and leave a large error. A
    # constant's interpolant shows that error, unless the changes fall too fast to add up to it.
    shortfall = deficit * (1 if deficit > _LARGE else min(1, total / (1 - deficit)))
    shown = min(shortfall, last * ratio / (1 - ratio) if ratio < 1 else inf)
    # The extrapolation is often off by a factor of 2, which must not raise an alarm.
    error, least_error = max(error, shown), max(error / 2, shown)
    # The function's RMS over the domain is that on the grid, as far as the interpolant allows.
    size = min(max(1, total - error * has_rate), total + error) or 1
    relative = float(f"{max(error / size, np.finfo(float).eps):.3g}")

    spread = sqrt(max(1 - mean**2 / mean_square, 0))
    if spread < _ROUNDING:
        spread = inf  # nothing predicts a constant better than its mean does
    else:
        # Most coordinates of a grid's point are central, so the domain may have more spread.
        spread = max(spread, float(changes.sum(axis=0).std()) - shortfall)
    symptoms = []
    if has_rate and ratio > _STALLED_RATE and last > _ROUNDING * size:
        symptoms.append(
            f"the last level did not lower the error (it changed the interpolant by "
            f"{last / size:.2g} of the values, and the level before by {before / size:.2g})"
        )
    if least_error > _AS_THE_MEAN * spread or error > _LARGE * size:
        symptoms.append("the fit predicts little or no better than the mean of the values")
    if not symptoms:
        return GridErrorEstimate(relative)
    cause = _likely_cause(factors, shortfall > error / 3, spread < _LARGE / 2, ridge > 0)
    message = f"{', and '.join(symptoms)}. The estimated error is {relative:.2g}. {cause}"
    return GridErrorEstimate(relative, message)


def _rms(values: Floats) -> float:
    return sqrt(values @ values / len(values))


def _tail(rate: float, cosine: float) -> float:
    """Return the norm of the sum of all later changes, divided by the norm of the last change.

    Each change is assumed to be `rate` times as large as the one before, with this `cosine` between
    them.
    """
    return rate * sqrt((1 + cosine * rate) / (1 - cosine * rate) / (1 - rate**2))


def _likely_cause(
    factors: Sequence[Factor], misses_constants: bool, has_offset: bool, is_singular: bool
) -> str:
    """Return the advice for a poor fit, which names the factor with the most extreme scale."""
    sides = [float(np.ptp(factor._extent, axis=0).max()) for factor in factors]
    spans = [
        side / factor.kernel._profile(factor._dim).distance_at(0.5)
        for factor, side in zip(factors, sides, strict=True)
    ]
    axis = int(np.argmax(spans) if misses_constants else np.argmin(spans))
    scale = factors[axis].kernel.length_scale
    example = f"factor {axis + 1} has {scale:.3g} on a side of {sides[axis]:.3g}"
    if misses_constants:
        return (
            f"The likely cause is a length scale that is too short for the bounds: {example}. "
            f"Lengthen it{', subtract the mean from the values,' * has_offset} or raise the level"
        )
    if is_singular:
        return (
            f"The likely cause is a length scale that is too long for the bounds, or a kernel that "
            f"is too smooth: {example}, and a matrix is singular to rounding"
        )
    return (
        "The likely cause is a function that is noisy, or varies too fast for this level, or a "
        f"length scale that is too long for the bounds: {example}"
    )
