"""The thresholded matrix M(T): each level's Lagrange functions at the points of later levels.

A function is cut off at T q, where q is its level's separation radius. See section 4 of Lot and
Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm".
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from ..._native.products import masked_product
from ...geometry import BoxTree, Halo
from ...geometry.box_tree import SparseRows
from ...geometry.footprints import around
from ...geometry.spacing import separation_radius
from ...linalg.local import LocalFunctions
from ...linalg.storage import sparse_bytes
from ...parallel import collectively, require_memory
from ..solver.level_systems import LevelSystem

# On a grid many distances equal T q, and rounding must not decide on them.
_TIE = 1 - 1e-9
_WIDEST_MARGIN = 3  # length scales; a kernel with no end of support is small from there on


def thresholded(
    systems: Sequence[LevelSystem], threshold: float
) -> list[tuple[Halo, dict[int, csr_matrix]]]:
    """Return this rank's rows of -M(T), by block columns. Collective.

    A column has its blocks by row, and the halo that extends a vector for them.
    """
    halos = [_within_cut(system, threshold) for system in systems[:-1]]
    entries = sum(
        later.centres.local.estimate_pairs(halo.points, float(halo.radius))
        for column, halo in enumerate(halos)
        for later in systems[column + 1 :]
    )
    what, advice = f"M(T) with T = {threshold:g}", "use a lower threshold or none, or more nodes"
    require_memory(systems[0].centres.comm, sparse_bytes(entries), what, advice)
    columns = []
    for column, halo in enumerate(halos):
        functions, rows = _CutLagrange(systems[column], halo), range(column + 1, len(systems))
        with collectively(halo.tree.comm):
            columns.append((halo, {row: functions.at(systems[row].centres.local) for row in rows}))
    return columns


def _within_cut(system: LevelSystem, threshold: float) -> Halo:
    return Halo(system.centres, _TIE * threshold * separation_radius(system.operator.sources.halo))


class _CutLagrange:
    """The functions χ_i of a level that reach this rank's cells before they are cut.

    χ_i decays exponentially. So it is found from a small dense system, on the centres within T q
    and one support more. That changes it by much less than the cut does. The constructor is
    collective.
    """

    def __init__(self, system: LevelSystem, near: Halo) -> None:
        self._sources = sources = system.operator.sources
        self._near, self._radius, ridge = near.points, float(near.radius), float(system.ridge)
        margin = min(sources.radius, _WIDEST_MARGIN * sources.kernel.length_scale)
        footprints, own = around(near, self._radius + margin)
        functions = LocalFunctions.solve(footprints, sources.kernel, "lagrange", ridge, ridge)
        members = np.insert(footprints.members, footprints.starts[1:], own)
        self._wide = footprints.halo.points
        shape = len(own), len(self._wide)
        by_kernel = csr_matrix((functions.values, members, functions.starts), shape).tocsc()
        self._coefficients = SparseRows(
            by_kernel.indptr.astype(np.intp), by_kernel.indices.astype(np.intp), by_kernel.data
        )

    def at(self, targets: BoxTree) -> csr_matrix:
        """Return the matrix [χ_i(x_j)], with a row for each target."""
        sources, width = self._sources, len(self._near)
        profile = sources.kernel._profile(targets.dim).cut_at(sources.radius)
        mask = targets.pairs(self._near, self._radius)
        kernels = targets.pairs(self._wide, sources.radius, profile)
        values = masked_product(kernels, self._coefficients, mask, width)
        return csr_matrix((values, mask.columns, mask.starts), (len(targets), width))
