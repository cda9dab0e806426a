"""What the inverse of the kernel matrix tells about a fit. All calls are collective."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from ..._native.nearest import nearest
from ...arrays import Floats, unpermute
from ...geometry.footprints import nearest_others, nearest_to
from ...linalg.local import LocalFunctions
from ...parallel import in_batches, reduce_max, reduce_sum
from ..estimator import Fitted
from ..expansion import Expansion

if TYPE_CHECKING:
    from ...bases.inverse import KernelInverse

AMPLE_NEIGHBOURS = 100  # for the command line

_MEMBERS_PER_ROUND = 2**22
_NUMBERS_PER_SOLVE, _MOST_PER_SOLVE = 2**24, 512


class Uncertainty:
    """With `neighbours`, local bases of that size stand in for a factorisation."""

    def __init__(self, fitted: Fitted, neighbours: int | None) -> None:
        expansion = fitted.function
        assert isinstance(expansion, Expansion)
        (level,) = expansion.corrections
        self._sites, self._neighbours = fitted.samples.sites, neighbours
        self._kernel, self._ridge = level.kernel, fitted.report["smoothing"]
        # A stored level has been sorted anew, so its order need not be that of the sites.
        centres, coefficients = level.own_terms()
        rows, _ = nearest(centres, self._sites.local, 0.0, False)
        self._coefficients = unpermute(coefficients, rows) * expansion.units
        self._detrended = fitted.samples.values - expansion.trend(self._sites.points)

    def leave_one_out(self, points: Floats) -> Floats:
        """(n, m), at points that are sites."""
        sites = self._sites
        plan = sites.partition.route(points)
        rows, _ = nearest(plan.forward(points), sites.local, 0.0, False)
        if strangers := reduce_sum(sites.comm, np.count_nonzero(rows < 0)):
            raise ValueError(f"{strangers:,} of the points are not sites of the fit")
        if self._neighbours:
            footprints = nearest_others(sites, self._neighbours)
            diagonal = LocalFunctions.solve(
                footprints, self._kernel, "lagrange", self._ridge
            ).diagonal
        else:
            with self._inverse() as inverse:
                diagonal = inverse.diagonal()
        return unpermute(plan.backward((self._coefficients / diagonal[:, None])[rows]), plan.rows)

    def deviation(self, points: Floats) -> Floats:
        """(n, m)."""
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
        """A point's own Newton coefficient is one over its deviation, given the footprint."""
        footprints = nearest_to(self._sites, points, self._neighbours or 0)
        basis = LocalFunctions.solve(footprints, self._kernel, "newton", self._ridge, own_ridge=0.0)
        return basis.diagonal**-2 - basis.jitters

    def _variances(self, points: Floats) -> Floats:
        """All ranks work on the same few points at a time."""
        from scipy.spatial.distance import cdist

        sites, comm = self._sites, self._sites.comm
        profile = self._kernel._profile(sites.local.dim)
        step = min(_MOST_PER_SOLVE, 1 + _NUMBERS_PER_SOLVE // reduce_max(comm, len(sites.local)))
        with self._inverse() as inverse:

            def explained(batch: Floats) -> Floats:
                return inverse.quadratic_forms(profile(cdist(sites.points, batch)))

            return 1 - in_batches(comm, points, explained, step)
