"""Likelihood-ratio tests of whether the values depend on a direction in which the cloud is thin.

Such a direction may be an axis in a small unit, or only the jitter, rounding or bend of a flat
cloud. It is called idle unless the values demonstrably depend on it. Nothing here communicates.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ...arrays import Floats, Mask
from ..slopes import THIN
from .process import JointProcess
from .windows import Window

# A direction is a bend if a polynomial of this degree in the others leaves at most this fraction of
# what a linear function leaves of it. Degree 4 follows an arc or an S, but not a winding track.
_BEND_DEGREE, _BEND_RESIDUAL = 4, 0.1
# Stretching a bend only reparametrises the cloud, which may by luck cut a small error severalfold.
# So it counts only if it halves an error that is above this fraction of the standard deviation.
_NOTICEABLE = 0.05
_UNRESOLVED = 0.5  # with a larger error, a window is too sparse or noisy to clear any axis


def active_basis(process: JointProcess) -> tuple[Floats, JointProcess]:
    """Return orthonormal columns that span all but the idle directions, and the process in them.

    This is a backward elimination from a fitted process. It tries the short coordinate axes, and
    then the principal axes along which the cloud is thin even if its extents are made equal.
    """
    axes, process = without_idle_axes(process)
    basis, process = without_idle_normals(process)
    return axes @ basis, process


def idle_axes(widest: Sequence[Window], smaller: Sequence[Window]) -> Mask:
    """Mark the short coordinate axes without which the windows are resolved, and no worse.

    The windows of `smaller` regions are consulted only if the `widest` leave a direction idle.
    """
    extents = widest[0].extents
    if active_basis(JointProcess.isotropic(widest, extents))[0].shape[1] == len(extents):
        return np.zeros(len(extents), bool)
    # A weak dependence shows only once its axis has a range of its own.
    process = JointProcess.isotropic([*widest, *smaller], extents)
    basis, simpler = active_basis(process.improved(process.dilations))
    is_idle = np.square(basis).sum(axis=1) < 0.5  # nearer to the idle directions than to the others
    return is_idle & (extents < THIN * extents.max()) & (simpler.gap_errors().min() < _UNRESOLVED)


def reduced(windows: Sequence[Window], basis: Floats) -> list[Window]:
    """Project windows onto a basis, and return those that still have something to tell."""
    projected = (window.projected(basis).without_twins() for window in windows)
    return [window for window in projected if window and not window.is_linear]


def without_idle_axes(process: JointProcess) -> tuple[Floats, JointProcess]:
    """Drop the idle coordinate axes, shortest first. Return the other axes, and their process."""
    extents, tied = np.ptp(process.windows[0].points, axis=0), process.windows[0].tied
    basis = np.eye(len(extents))
    for axis in np.argsort(extents):
        if axis >= tied and extents[axis] < THIN * extents.max():
            normal = basis[axis]
            others = np.eye(len(normal))[:, normal == 0]
            if simpler := _without(process, others, normal):
                basis, process = basis @ others, simpler
    return basis, process


def without_idle_normals(process: JointProcess) -> tuple[Floats, JointProcess]:
    """Drop the idle normals of a tilted cloud. Return a basis of the rest, and its process."""
    basis = np.eye(len(process.metric))
    while (normal := _thinnest_normal(process.windows[0])) is not None:
        others = _complement(normal)
        if (simpler := _without(process, others, normal)) is None:
            break
        basis, process = basis @ others, simpler
    return basis, process


def _thinnest_normal(window: Window) -> Floats | None:
    """Return the unit normal of a cloud that is thin although its extents are equal, or None."""
    if window.tied:
        return None
    points = (window.points - window.points.mean(axis=0)) / window.extents
    _, widths, axes = np.linalg.svd(points, full_matrices=False)
    normal = axes[-1] / window.extents
    return normal / np.linalg.norm(normal) if widths[-1] < THIN * widths[0] else None


def _complement(normal: Floats) -> Floats:
    """Return an orthonormal basis of the plane with this normal, close to the coordinate axes."""
    nearest = np.abs(normal).argmax()
    mirror = normal + np.sign(normal[nearest]) * np.eye(len(normal))[nearest]
    householder = np.eye(len(normal)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
    return np.delete(householder, nearest, axis=1)


def _without(process: JointProcess, others: Floats, normal: Floats) -> JointProcess | None:
    """Return the process in the coordinates `others`, or None if the values depend on `normal`.

    They do if the likelihood of any window falls by more than the Bayesian information criterion
    allows for d parameters, as many as can stretch and turn that direction.
    """
    windows = [window.projected(others) for window in process.windows]
    if not all(np.ptp(window.points, axis=0).any() for window in windows):
        return None  # the sites of a window differ in no other direction
    metric = np.linalg.qr(process.metric.T @ others)[1].T  # keeps the remaining distances
    simpler = JointProcess(windows, metric, np.eye(len(metric)), process.nuisance)
    simpler = simpler.guessed(neighbours := simpler.neighbours())
    # This loss doubles the error. No fine tuning of the range and the nugget makes up for it.
    doubling = 2 * np.log(2) * np.array([len(window.points) for window in windows])
    if (np.subtract(simpler.deviances, process.deviances) < doubling).all():
        simpler = simpler.improved([], neighbours)
        process = process.evaluated()  # a search leaves the deviances for its last but one metric
    losses = np.subtract(simpler.deviances, process.deviances)
    # A slight loss in one window is no evidence where the others gain more than that.
    is_worse = losses > (process.bic_penalty(len(normal)) if losses.sum() > 0 else doubling)
    if is_worse.any() and _is_bend(windows[0], process.windows[0].points @ normal):
        simpler = simpler.improved([], neighbours)
        is_worse = (losses > doubling) & (simpler.gap_errors() > _NOTICEABLE)
    return None if is_worse.any() else simpler


def _is_bend(window: Window, across: Floats) -> bool:
    """Decide whether the coordinate `across` is a gently curved function of the window's own."""
    size, dim = window.points.shape
    terms = np.c_[np.ones(size), window.points / window.extents]

    def residual(degree: int) -> float:
        factors = list(combinations_with_replacement(range(dim + 1), degree))
        design = terms[:, factors].prod(axis=2)
        return float(np.linalg.norm(across - design @ np.linalg.lstsq(design, across, None)[0]))

    # Three sites for each coefficient keep the polynomial from following mere scatter.
    degrees = [p for p in range(2, _BEND_DEGREE + 1) if 3 * comb(dim + p, p) <= size]
    return bool(degrees) and residual(degrees[-1]) < _BEND_RESIDUAL * residual(1)
