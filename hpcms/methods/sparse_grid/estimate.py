"""A sparse grid's error at unseen points, extrapolated from what its last levels have changed.

A level's surpluses are the errors of the level before, at points which that level had not used. So
the norm of a level's change is about the error of the level before, and the remaining error is the
norm of the sum of all changes that further levels would make.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import inf, sqrt

import numpy as np

from ...arrays import Floats
from ...errors import FitWarning, warn
from .factor import Factor
from .gaps import NOTICEABLE, WIDE_GAPS
from .length_scales import GAPS, Fault, longest_side, scale_on_side
from .record import GridReport
from .sketch import Sketch

# A rate is the norm of a level's change over that of the level before. These are heuristics, which
# test_sparse_grid_accuracy.py checks on random problems.
_USUAL_RATE = 2**-1.5  # the L² rate at a kink; measured rates are drawn towards it
_SLOWEST_RATE = 2**-0.5  # the L² rate at a jump
_STALLED_RATE = 0.95  # a rate this near to 1 counts as no progress
_AS_THE_MEAN = 2**-0.5  # an error of this many standard deviations explains half of the variance
_LARGE = 0.5  # an error above this share of the values always gets a warning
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
    cause : str or None
        The fault that the warning blames.
    rmse : list, or None
        With several outputs, each one's RMS error in its own unit, or None where it is unknown.
    """

    error: float | None = None
    warning: str | None = None
    cause: Fault | None = None
    rmse: list[float | None] | None = None

    def warn(self) -> None:
        if self.warning:
            warn(self.warning, FitWarning)

    def reported(self) -> GridReport:
        """Return the estimate's entries of the report."""
        if self.rmse is None:
            return {"estimated_error": self.error}
        return {"estimated_error": self.error, "estimated_rmse": self.rmse}


def estimate_error(
    sketches: Sequence[Sketch],
    mean_of_one: float,
    gap_losses: Floats,
    ridge: float,
    factors: Sequence[Factor],
    known_faults: Collection[Fault] = (),
) -> GridErrorEstimate:
    """Estimate a fit's error from each output's sketch of all blocks. Local.

    `mean_of_one` is the mean over the domain of the interpolant of the constant 1, `gap_losses` is
    the result of the function of that name, and `ridge` is the largest ridge that a factor's matrix
    has needed. There is no warning of the `known_faults`, of which the user has been told.
    """
    spans = cache(partial(_spans, factors))
    found = [_of_output(each, mean_of_one, gap_losses, ridge, factors, spans) for each in sketches]
    estimates = [replace(e, warning=None) if e.cause in known_faults else e for e, _ in found]
    if len(estimates) == 1:
        return estimates[0]
    errors = np.array([each.error or 0.0 for each in estimates])
    sizes = np.array([size for _, size in found])
    rmse = [each.error and _rounded(each.error * size) for each, size in found]
    error = warning = None
    if np.isfinite(sizes).all() and sizes.any():
        shares = sizes / sizes.max()
        error = _rounded(_rms(errors * shares) / _rms(shares))
    if poor := [column for column, each in enumerate(estimates) if each.warning]:
        worst = max(poor, key=errors.__getitem__)
        warning = (
            f"the fit is poor for {len(poor):,} of its {len(estimates):,} outputs, and worst for "
            f"output {worst + 1}, counted from 1: {estimates[worst].warning}"
        )
    return GridErrorEstimate(error, warning, None, rmse)


def _of_output(
    sketch: Sketch,
    mean_of_one: float,
    gap_losses: Floats,
    ridge: float,
    factors: Sequence[Factor],
    spans: Callable[[], list[float]],
) -> tuple[GridErrorEstimate, float]:
    """Return one output's estimate, and the RMS of its values to which the error is relative."""
    losses = gap_losses[0]
    # Values that are all zero say nothing about the function between the points.
    if not (sketch.counts[1] and sketch.moments[1] and np.isfinite(sketch.numbers).all()):
        unknown = 0.0 if np.isfinite(sketch.numbers).all() else inf
        if losses.max() <= _LARGE:
            return GridErrorEstimate(), unknown
        advice = _too_short(factors, spans(), losses, has_offset=False)
        return GridErrorEstimate(None, f"{GAPS}. {advice}", "short"), unknown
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
    relative = _rounded(max(error / size, float(np.finfo(float).eps)))
    unit = size * sqrt(mean_square)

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
    if losses.max() > WIDE_GAPS:
        symptoms.append(GAPS)
    if not symptoms:
        return GridErrorEstimate(relative), unit
    # Kernels that reach only on the finest level make its change large, and so the estimate.
    losses = gap_losses.max(axis=0)
    cause: Fault
    if GAPS in symptoms or max(shortfall, _joint(losses)) > error / 3:
        cause, advice = "short", _too_short(factors, spans(), losses, spread < _LARGE / 2)
    else:
        cause, advice = "long" if ridge else "rough", _other_cause(factors, spans(), ridge > 0)
    message = f"{', and '.join(symptoms)}. The estimated error is {relative:.2g}. {advice}"
    return GridErrorEstimate(relative, message, cause), unit


def _rounded(error: float) -> float:
    return float(f"{error:.3g}")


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
    return [longest_side(f) / f.kernel._profile(f._dim).distance_at(0.5) for f in factors]


def _too_short(
    factors: Sequence[Factor], spans: list[float], losses: Floats, has_offset: bool
) -> str:
    """Return the advice for narrow kernels. It names the largest loss, or else the longest span."""
    example = scale_on_side(factors, int(np.lexsort(np.array([spans, losses]))[-1]))
    return (
        f"The likely cause is a length scale that is too short for the bounds: {example}. "
        f"Lengthen it{', subtract the mean from the values,' * has_offset} or raise the level"
    )


def _other_cause(factors: Sequence[Factor], spans: list[float], is_singular: bool) -> str:
    """Return the advice for a poor fit with kernels that reach. It names the shortest span."""
    example = scale_on_side(factors, int(np.argmin(spans)))
    if is_singular:
        return (
            f"The likely cause is a length scale that is too long for the bounds, or a kernel that "
            f"is too smooth: {example}, and a matrix is singular to rounding"
        )
    return (
        "The likely cause is a function that is noisy, or varies too fast for this level, or a "
        f"length scale that is too long for the bounds: {example}"
    )
