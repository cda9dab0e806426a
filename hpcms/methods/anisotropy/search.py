"""The choice of a metric by the Bayesian information criterion (BIC), and what it would gain.

Nothing here communicates. All windows of one call have the same extents.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...arrays import Floats
from .dependence import active_basis, reduced, without_idle_axes, without_idle_normals
from .process import MOST_STRETCH, JointProcess
from .windows import Window

# A rotation has d (d - 1) / 2 parameters, each of which costs a likelihood in every step. So axes
# are rotated only up to these dimensions: for rescale="fit", and for the check in every fit.
_MOST_ROTATED_AXES, _MOST_ROTATED_IN_CHECK = 10, 4
_SIMILAR_EXTENTS = 1.5  # the ratio of extents below which making them equal cannot gain much
# The factors by which equal extents, or a learned metric, must lower the error to earn a warning.
# The second is larger, because a learned metric suits most fields a little.
_LEAST_GAIN, _LEAST_LEARNED_GAIN = 1.8, 2.5
# A window reaches this error, relative to the standard deviation, only if its axes are suitable.
_WELL_RESOLVED = 1e-3


def learned_metric(windows: Sequence[Window]) -> Floats:
    """Return the likeliest (d, d) metric for one or more windows, up to a factor.

    A thin direction on which the values do not demonstrably depend is left out of the estimate, and
    is shrunk `MOST_STRETCH` times as much as any other.
    """
    extents, dim = windows[0].extents, len(windows[0].extents)
    if dim <= max(1, windows[0].tied):
        return np.eye(dim)
    given = JointProcess.isotropic(windows, np.ones(dim))
    scaled = _with_ranges(given, JointProcess.isotropic(windows, extents))
    # Idle axes go before the rotations, whose cost grows fastest with the dimension.
    if (basis := without_idle_axes(scaled)[0]).shape[1] == dim:
        best = _best_by_bic(given, scaled, _MOST_ROTATED_AXES)
        if best is given or (basis := without_idle_normals(best)[0]).shape[1] == dim:
            return best.metric
    remaining = reduced(windows, basis)
    metric = learned_metric(remaining) if remaining else np.eye(basis.shape[1])
    least = 1 / np.linalg.norm(np.linalg.inv(metric), 2) / MOST_STRETCH
    return basis @ metric @ basis.T + least * (np.eye(dim) - basis @ basis.T)


def rescaling_gain(window: Window, least_error: float) -> float:
    """Return the factor by which rescaling lowers the window's error across gaps, or 1 if small.

    Equal extents are tried first. A learned metric is tried too if the window's error, relative to
    the values' standard deviation, is at least `least_error`. A gain counts only if it remains
    without the thin directions on which the values do not depend.
    """
    extents, dim = window.extents, len(window.extents)
    is_alike = extents.max() < _SIMILAR_EXTENTS * extents.min()
    if dim <= max(1, window.tied) or (is_alike and least_error == np.inf):
        return 1.0
    given = JointProcess.isotropic([window], np.ones(dim))
    (error,) = given.gap_errors()
    if error < _WELL_RESOLVED:
        return 1.0

    def gain_of(other: JointProcess) -> float:
        is_likelier = other.deviance < given.deviance - given.bic_penalty(dim)
        return float(error / other.gap_errors()[0]) if is_likelier else 1.0

    rescaled = given if is_alike else JointProcess.isotropic([window], extents)
    if (gain := gain_of(rescaled)) < _LEAST_GAIN:
        if error < least_error:
            return 1.0
        rescaled = _best_by_bic(given, _with_ranges(given, rescaled), _MOST_ROTATED_IN_CHECK)
        if (gain := gain_of(rescaled)) < _LEAST_LEARNED_GAIN:
            return 1.0
    if (basis := active_basis(rescaled)[0]).shape[1] == dim:
        return gain
    return max((rescaling_gain(w, least_error) for w in reduced([window], basis)), default=1.0)


def _with_ranges(given: JointProcess, equalised: JointProcess) -> JointProcess:
    """Fit a range for each axis, starting from the likelier of the two isotropic processes."""
    return min(given, equalised, key=lambda process: process.deviance).improved(given.dilations)


def _best_by_bic(given: JointProcess, scaled: JointProcess, most_rotated: int) -> JointProcess:
    """Choose by the BIC among `given`, `scaled`, and the latter with rotated axes.

    No rotation is tried if there are more than `most_rotated` axes.
    """
    dim, tied = len(given.scaling), given.windows[0].tied
    unit, dilations = np.eye(dim), given.dilations
    shears = [a[:, None] * b + b[:, None] * a for a, b in combinations(unit[tied:], 2)]
    choices = [(given, 0), (scaled, len(dilations) - (not tied))]
    if shears and dim - tied <= most_rotated:
        choices.append((scaled.improved(dilations + shears), choices[-1][1] + len(shears)))
    return min(choices, key=lambda choice: choice[0].deviance + given.bic_penalty(choice[1]))[0]
