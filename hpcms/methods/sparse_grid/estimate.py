"""A sparse grid's error at unseen points, extrapolated from what its last levels have changed.

A level's surpluses are the errors of the level before, at points which that level had not used. So
the norm of a level's change is about the error of the level before, and the remaining error is the
norm of the sum of all changes that further levels would make.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from ...arrays import Floats
from ...errors import FitWarning, warn
from .factor import Factor
from .gaps import NOTICEABLE
from .sketch import Sketch

# A rate is the norm of a level's change over that of the level before. These are heuristics, which
# test_sparse_grid_accuracy.py checks on random problems.
_USUAL_RATE = 2**-1.5  # the L² rate at a kink; measured rates are drawn towards it
_SLOWEST_RATE = 2**-0.5  # the L² rate at a jump
_STALLED_RATE = 0.95  # a rate this near to 1 counts as no progress
_AS_THE_MEAN = 2**-0.5  # an error of this many standard deviations explains half of the variance
_LARGE = 0.5  # an error above this share of the values always gets a warning
_WIDE_GAPS = 0.2  # a loss between the points from which a warning is due, whatever the function
_ROUNDING = 1e-6  # nearly singular matrices end the convergence at about this relative error

_GAPS = "the kernels do not reach between the points"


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

    def warn(self) -> None:
        if self.warning:
            warn(self.warning, FitWarning)


def estimate_error(
    sketch: Sketch, mean_of_one: float, gap_losses: Floats, ridge: float, factors: Sequence[Factor]
) -> GridErrorEstimate:
    """Estimate a fit's error from the sketch of all its blocks. Local.

    `mean_of_one` is the mean over the domain of the interpolant of the constant 1, `gap_losses` is
    the result of the function of that name, and `ridge` is the largest ridge that a factor's matrix
    has needed.
    """
    losses = gap_losses[0]
    # Values that are all zero say nothing about the function between the points.
    if not (sketch.counts[1] and sketch.moments[1] and np.isfinite(sketch.numbers).all()):
        if losses.max() <= _LARGE:
            return GridErrorEstimate()
        return GridErrorEstimate(None, f"{_GAPS}. {_too_short(factors, losses, has_offset=False)}")
    mean, mean_square = (sketch.moments / sketch.counts.sum()).tolist()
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
    elif deficit > NOTICEABLE:
        rate = _SLOWEST_RATE
    error = last * _tail(min(rate, _SLOWEST_RATE), cosine)

    # Kernels that do not reach between the points make small changes and leave a large error. A
    # constant's interpolant shows that error, unless the changes fall too fast to add up to it.
    shortfall = deficit * (1 if deficit > _LARGE else min(1, total / (1 - deficit)))
    shown = min(shortfall, last * ratio / (1 - ratio) if ratio < 1 else inf)
    # What the finest levels lose is lost however fast the changes fall, as they do when another
    # factor converges.
    lost = _joint(losses)
    shortfall, shown = max(shortfall, lost), max(shown, lost)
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
    if losses.max() > _WIDE_GAPS:
        symptoms.append(_GAPS)
    if not symptoms:
        return GridErrorEstimate(relative)
    # Kernels that reach only on the finest level make its change large, and so the estimate.
    losses = gap_losses.max(axis=0)
    if _GAPS in symptoms or max(shortfall, _joint(losses)) > error / 3:
        cause = _too_short(factors, losses, has_offset=spread < _LARGE / 2)
    else:
        cause = _other_cause(factors, is_singular=ridge > 0)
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


def _joint(losses: Floats) -> float:
    """Return the loss of a product of factors that have these losses."""
    return 1 - float(np.prod(1 - losses))


def _spans(factors: Sequence[Factor]) -> list[float]:
    """Return each factor's longest side, in units of the distance at which its kernel is 1/2."""
    return [_side(each) / each.kernel._profile(each._dim).distance_at(0.5) for each in factors]


def _side(factor: Factor) -> float:
    return float(np.ptp(factor._extent, axis=0).max())


def _example(factors: Sequence[Factor], axis: int) -> str:
    scale, side = factors[axis].kernel.length_scale, _side(factors[axis])
    return f"factor {axis + 1} has {scale:.3g} on a side of {side:.3g}"


def _too_short(factors: Sequence[Factor], losses: Floats, has_offset: bool) -> str:
    """Return the advice for narrow kernels. It names the largest loss, or else the longest span."""
    example = _example(factors, int(np.lexsort(np.array([_spans(factors), losses]))[-1]))
    return (
        f"The likely cause is a length scale that is too short for the bounds: {example}. "
        f"Lengthen it{', subtract the mean from the values,' * has_offset} or raise the level"
    )


def _other_cause(factors: Sequence[Factor], is_singular: bool) -> str:
    """Return the advice for a poor fit with kernels that reach. It names the shortest span."""
    example = _example(factors, int(np.argmin(_spans(factors))))
    if is_singular:
        return (
            f"The likely cause is a length scale that is too long for the bounds, or a kernel that "
            f"is too smooth: {example}, and a matrix is singular to rounding"
        )
    return (
        "The likely cause is a function that is noisy, or varies too fast for this level, or a "
        f"length scale that is too long for the bounds: {example}"
    )
