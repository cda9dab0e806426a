"""Two checks of patches against local splines, which stand in for levels of kernels alone.

Both are collective, and take values without their trend.
"""

import numpy as np

from ...arrays import Floats, Mask, scramble
from ...geometry import BoxTree, ClusterTree, Nesting
from ...geometry.footprints import nearest_to
from ...geometry.queries import evaluate_at
from ...kernels import Matern
from ...linalg.local import LocalFunctions, usual_neighbours
from ...parallel import allgather_rows
from ..error_estimate import by_leave_one_out
from ..samples import Samples
from .patch_level import PatchLevel

_LEAST_NUGGET = 1e-13  # it keeps the local systems of a very wide kernel positive definite
_PROBES = 1024  # they tell a share of the places to within a hundredth
_REACH = 0.3  # of the width of the smallest patches; that is a few spacings, or the next row
_WIDE = 10  # in the same unit; a kernel of this scale acts as a spline
# Right patches are nearer to the cubic spline than the linear one is. Those that swing between the
# rows are twice as far at more than this share of the probes.
_MOST_DISAGREEING = 0.03
_PEAK = 3  # times their RMS error, which patches seldom exceed
_FLAT = 0.25  # the thickness of a surface's piece over its width; half a spacing or so
_ROUNDING = 1e-7  # of the splines, whose systems are ill-conditioned


def errors_of_splines(samples: Samples, nesting: Nesting) -> Floats:
    """Estimate each column's error with local cubic splines.

    Patches lose to them at peaks and kinks, which leave ripples too short for any later level.
    """
    level = nesting.last_without_twins()
    spaced, kernel = (
        samples.subset(nesting.members(level)),
        Matern(1.5, samples.sites.partition.diameter),
    )
    return by_leave_one_out(
        spaced.sites, nesting.up_to(level), kernel, _LEAST_NUGGET, spaced.values, None
    )


def agree_between_sites(
    samples: Samples, patches: PatchLevel, tolerance: float, is_on_sphere: bool
) -> Mask:
    """Tell in which columns the patches keep near the splines between the sites.

    On a few rows or layers, a polynomial can pass through all sites and yet swing between them. No
    held-out site tells of that, as it lies on a row too.
    """
    sites, columns = samples.sites, samples.values.shape[1]
    probes = _on_chords(sites, _REACH * patches.usual_width, is_on_sphere)

    def at(targets: BoxTree) -> Floats:
        patches.function.add_values(targets, values := np.zeros((len(targets), columns)))
        return values

    found = evaluate_at(sites.partition, probes, at, (columns,))
    near = nearest_to(sites, probes, count := min(usual_neighbours(sites.local.dim), sites.size))
    around = near.halo.extend(samples.values)[near.members].reshape(len(probes), count, columns)

    def spline(nu: float) -> Floats:
        kernel = Matern(nu, _WIDE * patches.usual_width)
        newton = LocalFunctions.solve(near, kernel, "newton", _LEAST_NUGGET, _LEAST_NUGGET).values
        weights = newton.reshape(len(probes), count + 1)
        return np.einsum("ij,ijk->ik", -weights[:, :-1] / weights[:, -1:], around)

    linear, cubic = spline(0.5), spline(1.5)
    offsets = near.halo.points.points[near.members].reshape(len(probes), count, sites.local.dim)
    is_telling = ~_are_on_surface(offsets - probes[:, None])[:, None]
    differences = np.abs([found - cubic, linear - cubic]) * is_telling
    of_patches, of_linear = (allgather_rows(sites.comm, each) for each in differences)
    # The splines' typical difference stands in where the two happen to meet.
    allowed = 2 * np.maximum(of_linear, np.quantile(of_linear, 0.75, axis=0))
    allowed += max(tolerance, _ROUNDING) + _PEAK * patches.errors
    return np.asarray(np.mean(of_patches > allowed, axis=0) <= _MOST_DISAGREEING)


def _are_on_surface(offsets: Floats) -> Mask:
    """Mark the probes whose neighbours, at these offsets, lie on a surface that passes close by.

    A chord leaves a curved surface a little, and no two fits agree off it.
    """
    means = offsets.mean(axis=1)
    centred = offsets - means[:, None]
    variances, axes = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred / offsets.shape[1])
    heights = np.einsum("ij,ij->i", means, axes[:, :, 0])
    return np.asarray(variances[:, 0] + heights**2 < _FLAT**2 * variances[:, -1])


def _on_chords(sites: ClusterTree, reach: float, is_on_sphere: bool) -> Floats:
    """Return this rank's share of some points, each between a site and another within reach."""
    rows, dim = sites.sample(_PROBES), sites.local.dim
    draws = scramble((sites.first + rows[:, None]) * (dim + 1) + np.arange(dim + 1)) / 2.0**64
    starts = sites.points[rows]
    near = nearest_to(sites, starts + reach * (2 * draws[:, 1:] - 1), 1)
    probes = starts + draws[:, :1] * (near.halo.points.points[near.members] - starts)
    if is_on_sphere:
        probes *= (np.linalg.norm(starts, axis=1) / np.linalg.norm(probes, axis=1))[:, None]
    return probes
