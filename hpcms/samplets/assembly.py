"""Assembly of a kernel matrix in samplet coordinates.

The entries between clusters that meet the admissibility condition

    dist(τ, τ') > ρ max(diam τ, diam τ')

are never computed. See Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis
in samplet coordinates", Theorem 5.2 and condition (18). The other entries are thresholded a
posteriori, in two steps: those below a cautious floor are dropped as they are computed, and a
histogram of the rest gives the final threshold.

Each entry is stored in the row of the finer of its two samplets. So the matrix is H + Gᵀ, with
G = H if it is symmetric. The long rows of coarse samplets are thereby spread over all ranks, and
the rows of H and G are about equally long: equal shares of the points are equal shares of the work.
"""

from math import sqrt
from typing import Any

import numpy as np

from .._native.compression import Compressor, RowStore
from ..arrays import Floats, offsets_of, ranges
from ..geometry.box_tree import SparseRows
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Ragged
from ..kernels import Kernel
from ..linalg.polynomials import polynomials, set_up_bytes, space_size
from ..parallel import (
    Exchange,
    allgather_rows,
    collectively,
    memory_per_rank,
    reduce_sum,
    require_memory,
)
from .basis import SampletBasis
from .compression import Compression
from .sampling import estimate_norm
from .thresholding import MagnitudeHistogram

# A guess at how many entries of a row lie just below the threshold, in 1, 2 and more dimensions.
# It sets the floor. Too high a guess stores needless entries, and too low a guess repeats the work.
_MARGINAL_ENTRIES = (32, 256, 2048)
# The entries may fill this share of a rank's memory. The rest is left for points, trees and work.
_MEMORY_SHARE = 0.85
_TINY = float(np.finfo(float).tiny)

# A rank's rows, split as PETSc splits them: the diagonal block and the off-diagonal block.
RowBlocks = tuple[SparseRows, SparseRows]


def compress(
    kernel: Kernel, rows: SampletBasis, columns: SampletBasis, settings: Compression, index: Any
) -> tuple[list[RowBlocks], float]:
    """Return this rank's rows of the halves, and the matrix's Frobenius norm. Collective.

    The halves are [H] if `rows is columns`, and [H, G] otherwise. `index` is PETSc's integer type.
    If the entries below the floor exceed the error budget, the assembly is repeated with a lower
    floor.
    """
    _require_room(rows, columns, settings, index)
    dim = rows._tree.local.dim
    allowed = settings.threshold * estimate_norm(rows._tree, columns._tree, kernel._profile(dim))
    floor = allowed / sqrt(_MARGINAL_ENTRIES[min(dim, 3) - 1] * max(rows.size, columns.size))
    pairs = [(rows, columns)] if rows is columns else [(rows, columns), (columns, rows)]
    while True:
        assembler = _Assembler(kernel, rows, columns, settings, floor, index)
        stores = [assembler.assemble_half(*pair) for pair in pairs]
        histogram = MagnitudeHistogram.of(rows.comm, [store.values for store in stores])
        dropped = reduce_sum(rows.comm, assembler.dropped)
        total = histogram.total + dropped
        if rows is columns:
            # H holds half of each diagonal entry, so its square must count twice as much as others.
            total += reduce_sum(rows.comm, stores[0].diagonal_squares())
        budget = settings.threshold**2 * total
        if dropped <= budget:
            break
        floor *= sqrt(budget / dropped) / 2  # the factor 2 is a margin against another repeat
        del stores

    cutoff = max(histogram.cutoff(budget - dropped), floor, _TINY)
    halves = []
    with collectively(rows.comm):
        for store, (_, column_basis) in zip(stores, pairs, strict=True):
            own = column_basis.rows
            inner, outer = store.sift(cutoff, own.start, own.stop, rows is columns)
            halves.append((SparseRows(*inner), SparseRows(*outer)))
    return halves, sqrt(2 * total / len(halves))


class _Assembler:
    """Assembles H and then G within one memory budget. All methods are collective.

    Attributes
    ----------
    is_compact : bool
        Whether the kernel has compact support, at whose boundary it is not smooth.
    floor : float
        The magnitude below which an entry is not stored.
    dropped : float
        The sum of the squares of the entries that this rank has not stored.
    free_bytes : float
        The memory that is left for entries.
    takes_ties : bool
        Whether the next half gets the pairs of clusters of which neither is finer. H does.
    """

    def __init__(
        self,
        kernel: Kernel,
        rows: SampletBasis,
        columns: SampletBasis,
        settings: Compression,
        floor: float,
        index: Any,
    ) -> None:
        dim = rows._tree.local.dim
        profile = kernel._profile(dim)
        # The kernel is truncated where all its smaller values together have a smaller Frobenius
        # norm than one entry at the floor in each row. The bound stays positive if the floor is 0.
        negligible = max(floor / sqrt(min(rows.size, columns.size)), _TINY**0.5)
        self.profile = profile.cut_at(kernel._radius(dim, negligible))
        self.is_compact = np.isfinite(profile.radius)
        self.space = polynomials(dim, settings._degree)
        self.admissibility, self.floor, self.index = settings.admissibility, floor, index
        self.free_bytes = _MEMORY_SHARE * memory_per_rank(rows.comm)
        self.dropped, self.takes_ties = 0.0, True

    def assemble_half(self, rows: SampletBasis, columns: SampletBasis) -> RowStore:
        """Return this rank's rows of one half, with global column indices."""
        reach = self._opening_distances(rows, columns)
        tree = EssentialTree(columns._hierarchy, rows._tree.partition, reach)
        basis = columns._two_scale.extended(tree)
        weights = tree.extend_ragged(self._interpolation_weights(columns))
        compressor = Compressor(
            rows._hierarchy, rows._two_scale, tree, basis, weights, self.space, self.profile,
            self.admissibility, self.is_compact, self.takes_ties, rows is columns, self.floor,
        )  # fmt: skip
        entry_bytes = 8 + np.dtype(self.index).itemsize
        held = weights.values.nbytes + basis.transforms.values.nbytes
        memory_limit = int(self.free_bytes - held) // entry_bytes
        index_limit = np.iinfo(self.index).max
        owned, foreign = (RowStore(self.index, min(memory_limit, index_limit)) for _ in range(2))
        with collectively(rows.comm):
            try:
                compressor.fill(owned, foreign)
            except MemoryError:
                limit = "the memory" if memory_limit < index_limit else "the 32-bit indices"
                raise ValueError(
                    f"the compressed matrix of {rows.size:,} by {columns.size:,} points outgrows "
                    f"{limit} of a rank: ask for less accuracy, or use more nodes"
                    + " or a PETSc with 64-bit indices"
                    * (memory_limit >= index_limit)
                ) from None
        _add_remote_contributions(rows, owned, foreign)
        self.dropped += compressor.dropped
        self.free_bytes -= len(owned.values) * entry_bytes
        self.takes_ties = False
        return owned

    def _opening_distances(self, rows: SampletBasis, columns: SampletBasis) -> Floats:
        """Return, for each column cluster, the distance within which a rank needs its children."""
        diameters = columns._hierarchy.diameters
        reach = np.minimum(self.admissibility * diameters, self.profile.radius)
        if self.is_compact:
            reach[:] = self.profile.radius
        # Row clusters of the top tree exceed this rank's cells, but open no smaller cluster.
        # The margin of 1e-9 covers the rounding of the diameters.
        smallest = rows._hierarchy.diameters[slice(*rows._hierarchy.top_nodes)].min(initial=np.inf)
        return reach + diameters * (diameters >= smallest * (1 - 1e-9))

    def _interpolation_weights(self, columns: SampletBasis) -> Ragged:
        """Return each inner node's scaling functions as weights at its interpolation points."""
        hierarchy = columns._hierarchy
        moments = columns._two_scale.scaling_moments(hierarchy, self.space)[hierarchy.is_inner]
        weights = moments.reshape(-1, len(self.space)) @ self.space.lagrange
        lengths = hierarchy.is_inner * (moments.shape[1] * len(self.space))
        return Ragged(weights.reshape(-1), offsets_of(lengths)[:-1], lengths)


def _add_remote_contributions(basis: SampletBasis, owned: RowStore, foreign: RowStore) -> None:
    """Sum the rows of clusters that span several ranks on their owners. Collective.

    All contributions to a row have the same sparsity pattern, so only the values are sent.
    """
    numbers, starts = foreign.numbers, foreign.starts
    ends = allgather_rows(basis.comm, np.array([basis.rows.stop]))
    plan = Exchange(basis.comm, np.searchsorted(ends, numbers, "right"))
    contributions, lengths = plan.forward_runs(foreign.values, starts[:-1], np.diff(starts))
    places = owned.starts[plan.forward(numbers) - basis.rows.start]
    np.add.at(owned.values, ranges(places, lengths), contributions)


def _require_room(
    rows: SampletBasis, columns: SampletBasis, settings: Compression, index: Any
) -> None:
    """Raise ValueError if the far-field interpolation or the indices would not fit. Collective."""
    dim, degree = rows._tree.local.dim, settings._degree
    size = space_size(dim, degree)
    functions = max(
        len(b._hierarchy) * min(b._two_scale.annihilated, b.size) for b in (rows, columns)
    )
    require_memory(
        rows.comm,
        set_up_bytes(dim, degree) + 16 * functions * size,  # a double for each moment and weight
        f"interpolation of degree {degree} in {dim} dimensions, or {size:,} polynomials,",
        "ask for less accuracy, or for a lower degree and fewer moments",
    )
    if max(rows.size, columns.size) > np.iinfo(index).max:
        raise ValueError("a matrix of so many points needs a PETSc with 64-bit indices")
