"""Kriging variances and leave-one-out residuals, from the inverse of the kernel matrix.

The residuals follow Rippa, "An algorithm for selecting a good value for the parameter c in radial
basis function interpolation". All calls are collective.
"""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from ..._native.nearest import nearest
from ...arrays import Floats, Indices, unpermute
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_others, nearest_to
from ...linalg.local import LocalFunctions
from ...linalg.sources import Sum
from ...parallel import in_batches, reduce_max, reduce_sum
from ..expansion import Expansion
from ..fitted import Group

if TYPE_CHECKING:
    from ...bases.inverse import KernelInverse

AMPLE_NEIGHBOURS = 100  # for the command line: well beyond what screening needs for rough kernels

_MEMBERS_PER_ROUND = 2**22  # of conditioning sets, which then take about 200 MB
_NUMBERS_PER_SOLVE, _MOST_PER_SOLVE = 2**24, 512  # 128 MB, in blocks wide enough for BLAS


def coefficients_at(sites: ClusterTree, level: Sum) -> tuple[Indices, Floats]:
    """Return the rows of the sites that are the level's centres, and their coefficients."""
    # A stored level has been sorted anew, so its order need not be that of the sites.
    centres, coefficients = level.own_terms()
    rows, _ = nearest(centres, sites.local, 0.0, False)
    order = np.argsort(rows)
    return rows[order], coefficients[order]


class Uncertainty:
    """The uncertainty of one group. With `neighbours`, local bases stand in for a factor."""

    def __init__(self, group: Group, neighbours: int | None) -> None:
        expansion, self._all = group.function, group.samples
        assert isinstance(expansion, Expansion)
        self._smooth = expansion.coarsest(1)  # any further levels only go through near twins
        (level,), self._neighbours = self._smooth.kernel_sums, neighbours
        self._kernel, self._ridge = level.kernel, group.report["smoothing"]
        self._rows, coefficients = coefficients_at(group.samples.sites, level)
        centres = group.samples.subset(self._rows)
        self._sites, self._coefficients = centres.sites, coefficients * expansion.units
        self._detrended = centres.values - expansion.trend(centres.sites.points)

    def leave_one_out(self, points: Floats) -> Floats:
        """Return the (n, m) residuals, with NaN at the points that are not sites."""
        sites, everywhere = self._sites, self._all.sites.local
        if self._neighbours:
            footprints = nearest_others(sites, self._neighbours)
            diagonal = LocalFunctions.solve(
                footprints, self._kernel, "lagrange", self._ridge
            ).diagonal
        else:
            with self._inverse() as inverse:
                diagonal = inverse.diagonal()
        residuals = np.full((len(everywhere) + 1, self._coefficients.shape[1]), np.nan)
        residuals[self._rows] = self._coefficients / diagonal[:, None]
        twins = np.flatnonzero(np.isnan(residuals[:-1, 0]))
        residuals[twins] = self._all.values[twins] - self._smooth.values(everywhere.subset(twins))
        plan = sites.partition.route(points)
        rows, _ = nearest(plan.forward(points), everywhere, 0.0, False)
        return unpermute(plan.backward(residuals[rows]), plan.rows)

    def deviation(self, points: Floats) -> Floats:
        """Return the (n, m) kriging standard deviations."""
        sites = self._sites
        energies = reduce_sum(sites.comm, (self._detrended * self._coefficients).sum(axis=0))
        if self._neighbours:
            variances: Floats = np.empty(len(points))
            chunk = max(1, _MEMBERS_PER_ROUND // self._neighbours)
            sites.partition.ask_owners(points, self._local_variances, variances, chunk)
        else:
            variances = self._variances(points)
        return np.sqrt(np.outer(np.maximum(variances, 0), np.maximum(energies, 0) / sites.size))

    def _inverse(self) -> AbstractContextManager["KernelInverse"]:
        from ...bases.inverse import kernel_inverse  # SciPy is slow to import

        return kernel_inverse(self._sites, self._kernel, self._ridge)

    def _local_variances(self, points: Floats) -> Floats:
        """Return the variances given the footprints, which the Newton diagonal holds."""
        footprints = nearest_to(self._sites, points, self._neighbours or 0)
        basis = LocalFunctions.solve(footprints, self._kernel, "newton", self._ridge, own_ridge=0.0)
        return basis.diagonal**-2 - basis.jitters

    def _variances(self, points: Floats) -> Floats:
        """Return the exact variances, with all ranks working on one batch of points at a time."""
        from scipy.spatial.distance import cdist

        sites, comm = self._sites, self._sites.comm
        profile = self._kernel._profile(sites.local.dim)
        step = min(_MOST_PER_SOLVE, 1 + _NUMBERS_PER_SOLVE // reduce_max(comm, len(sites.local)))
        with self._inverse() as inverse:

            def explained(batch: Floats) -> Floats:
                return inverse.quadratic_forms(profile(cdist(sites.points, batch)))

            return 1 - in_batches(comm, points, explained, step)
