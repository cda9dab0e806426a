"""Assembly of a kernel matrix in samplet coordinates.

The entries between clusters that meet the admissibility condition

    dist(τ, τ') > ρ max(diam τ, diam τ')

are never computed. See Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis
in samplet coordinates", Theorem 5.2 and condition (18). The other entries are thresholded a
posteriori, in two steps: those below a cautious floor are dropped as they are computed, and a
histogram of the rest gives the final threshold. Rounding them to fractions of the floor counts
towards the same error budget.

Each entry is stored in the row of the finer of its two samplets. So the matrix is H + Gᵀ, with
G = H if it is symmetric. The long rows of coarse samplets are thereby spread over all ranks, and
the rows of H and G are about equally long: equal shares of the points are equal shares of the work.
"""

from dataclasses import replace
from math import log10, sqrt

import numpy as np

from .._native.compression import QUANTA, RowStore, fill
from ..arrays import Array, Floats, Indices, offsets_of, ranges
from ..geometry.essential_tree import EssentialTree
from ..kernels import Kernel
from ..linalg.polynomials import polynomials, set_up_bytes, space_size
from ..parallel import (
    Exchange,
    allgather_rows,
    collectively,
    memory_per_rank,
    reduce_min,
    reduce_sum,
    require_memory,
)
from .basis import SampletBasis
from .compression import FINEST, Compression
from .sampling import estimate_norm
from .strips import StripMatrix
from .two_scale import FIRST, TwoScale

# A guess at how many entries of a row lie just below the threshold, in 1, 2 and more dimensions.
# It sets the floor. Too high a guess stores needless entries, and too low a guess repeats the work.
_MARGINAL_ENTRIES = (32, 256, 2048)
_USUAL_DIGITS = 6  # of the threshold; beyond them, rows grow like the square of their number
# The entries may fill this share of a rank's memory. The rest is left for points, trees and work.
_MEMORY_SHARE = 0.85
_LEAST_FLOOR = 1e-150  # its square is still a normal number
# Single precision errs by a few times 1e-7 of the norm. It serves from this threshold on, if the
# floor's square is far from underflow.
_SINGLE_THRESHOLD, _SINGLE_FLOOR = 3e-6, 1e-12
_SINGLE_LEAF = (
    64  # points; a larger leaf repeats one, and the rounding errors of equal terms add up
)


def compress(
    kernel: Kernel, rows: SampletBasis, columns: SampletBasis, settings: Compression
) -> tuple[list[StripMatrix], float]:
    """Return the halves, and the matrix's Frobenius norm. Collective.

    The halves are [H] if `rows is columns`, and [H, G] otherwise. If the entries below the floor
    exceed the error budget, the assembly is repeated with a lower floor.
    """
    _require_room(rows, columns, settings)
    dim = rows._tree.local.dim
    allowed = settings.threshold * estimate_norm(rows._tree, columns._tree, kernel._profile(dim))
    digits = -log10(max(settings.threshold, FINEST))
    marginal = _MARGINAL_ENTRIES[min(dim, 3) - 1] * max(1, digits / _USUAL_DIGITS) ** 2
    floor = allowed / sqrt(marginal * max(rows.size, columns.size))
    pairs = [(rows, columns)] if rows is columns else [(rows, columns), (columns, rows)]
    while True:
        assembler = _Assembler(kernel, rows, columns, settings, floor := max(floor, _LEAST_FLOOR))
        halves = [assembler.assemble_half(*pair) for pair in pairs]
        own = np.sum([(store.squares, store.dropped) for store, _ in halves], axis=0)
        total, dropped = reduce_sum(rows.comm, own)
        budget = settings.threshold**2 * total
        if dropped <= budget or floor == _LEAST_FLOOR:
            break
        floor *= sqrt(budget / dropped) / 2  # the factor 2 is a margin against another repeat
        del halves

    counts = reduce_sum(rows.comm, np.sum([store.histogram for store, _ in halves], axis=0))
    squares = np.cumsum(counts * (np.arange(len(counts)) * (floor / QUANTA)) ** 2)
    least = int(np.searchsorted(squares, budget - dropped, "right"))
    return [
        StripMatrix(rows.comm, store, least, numbers, row_basis.rows, column_basis.rows)
        for (store, numbers), (row_basis, column_basis) in zip(halves, pairs, strict=True)
    ], sqrt(2 * total / len(halves))


class _Assembler:
    """Assembles H and then G within one memory budget. All methods are collective.

    Attributes
    ----------
    is_compact : bool
        Whether the kernel has compact support, at whose boundary it is not smooth.
    floor : float
        The magnitude below which an entry is not stored.
    precision : type
        The floating-point type of the arithmetic.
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
    ) -> None:
        dim = rows._tree.local.dim
        profile = kernel._profile(dim)
        # The kernel is truncated where all its smaller values together have a smaller Frobenius
        # norm than one entry at the floor in each row. The bound stays positive if the floor is 0.
        negligible = max(floor / sqrt(min(rows.size, columns.size)), _LEAST_FLOOR)
        self.profile = profile.cut_at(kernel._radius(dim, negligible))
        self.is_compact = np.isfinite(profile.radius)
        self.space = polynomials(dim, settings._degree)
        self.admissibility, self.floor = settings.admissibility, floor
        is_single = settings.threshold >= _SINGLE_THRESHOLD and floor >= _SINGLE_FLOOR
        is_summable = all(
            basis._hierarchy.counts[basis._hierarchy.points.lengths > 0].max(initial=0)
            <= max(_SINGLE_LEAF, basis._two_scale.annihilated)
            for basis in (rows, columns)
        )
        is_single = is_single and bool(reduce_min(rows.comm, is_summable))
        self.precision = np.float32 if is_single else np.float64
        self.free_bytes = _MEMORY_SHARE * memory_per_rank(rows.comm)
        self.takes_ties = True

    def assemble_half(self, rows: SampletBasis, columns: SampletBasis) -> tuple[RowStore, Indices]:
        """Return this rank's rows of one half, and the global numbers of the store's columns."""
        reach = self._opening_distances(rows, columns)
        tree = EssentialTree(columns._hierarchy, rows._tree.partition, reach)
        row_basis = rows._two_scale.rounded(self.precision)
        basis = row_basis if rows is columns else columns._two_scale.rounded(self.precision)
        weights = tree.extend_ragged(basis.weights(columns._hierarchy, self.space))
        basis, numbers = _numbered_locally(basis.extended(tree))
        held = weights.values.nbytes + basis.transforms.values.nbytes
        diagonal = int(np.searchsorted(numbers, rows.rows.start)) if rows is columns else None
        store = RowStore(self.floor, int(self.free_bytes - held), rows.rows, diagonal)
        too_large = ValueError(
            f"the compressed matrix of {rows.size:,} by {columns.size:,} points outgrows the "
            "memory of a rank: ask for less accuracy, or use more nodes"
        )
        with collectively(rows.comm):
            if len(numbers) > np.iinfo(np.uint32).max:
                raise too_large
            try:
                shared = fill(
                    store, rows._hierarchy, row_basis, tree, basis, weights, self.space,
                    self.profile, self.admissibility, self.is_compact, self.takes_ties,
                )  # fmt: skip
            except MemoryError:
                raise too_large from None
        summed = _sum_on_owners(rows, shared, self.precision)
        with collectively(rows.comm):
            try:
                for block in summed:
                    store.add(*block)
            except MemoryError:
                raise too_large from None
        self.free_bytes -= store.nbytes
        self.takes_ties = False
        return store, numbers

    def _opening_distances(self, rows: SampletBasis, columns: SampletBasis) -> Floats:
        """Return, for each column cluster, the distance within which a rank needs its children."""
        diameters = columns._hierarchy.diameters
        reach = np.minimum(self.admissibility * diameters, self.profile.radius)
        if self.is_compact:
            reach[:] = self.profile.radius
        # A row cluster of the top tree exceeds its ranks' cells by up to its diameter. It opens
        # only the clusters near it that are at least as large. The 1e-9 covers rounding.
        order = np.argsort(-diameters)
        sizes, boxes = diameters[order] * (1 + 1e-9), columns._hierarchy.boxes[order]
        needed, excess = reach[order] * (1 + 1e-9), np.zeros(len(order))
        top = slice(*rows._hierarchy.top_nodes)
        spans = rows._hierarchy.diameters[top]
        counts = np.searchsorted(-sizes, -spans, "right")
        for (lower, upper), span, n in zip(rows._hierarchy.boxes[top], spans, counts, strict=True):
            gaps = np.maximum(0, np.maximum(boxes[:n, 0] - upper, lower - boxes[:n, 1]))
            is_near = np.linalg.norm(gaps, axis=1) <= needed[:n]
            excess[:n] = np.maximum(excess[:n], span * is_near)
        reach[order] += excess
        return reach


def _numbered_locally(basis: TwoScale) -> tuple[TwoScale, Indices]:
    """Renumber the samplets of an essential tree without gaps, and return their old numbers."""
    nodes = np.flatnonzero(basis.samplet_counts)
    firsts, places = np.unique(basis.counts[nodes, FIRST], return_index=True)
    lengths = basis.samplet_counts[nodes[places]]
    counts = basis.counts.copy()
    counts[:, FIRST] = offsets_of(lengths)[np.searchsorted(firsts, counts[:, FIRST])]
    return replace(basis, counts=counts), ranges(firsts, lengths)


def _sum_on_owners(
    basis: SampletBasis, shared: list[tuple[int, Array, Floats]], precision: type
) -> list[tuple[int, Array, Floats]]:
    """Sum the rows of clusters that span several ranks. Collective.

    Return the first row, the columns and the lines of each such cluster that this rank owns. All
    terms of a cluster have the same columns, so only the values are sent, in the precision that
    they were computed in.
    """
    firsts = basis._two_scale.counts[[node for node, _, _ in shared], FIRST]
    ends = allgather_rows(basis.comm, np.array([basis.rows.stop]))
    plan = Exchange(basis.comm, np.searchsorted(ends, firsts, "right"))
    lengths = np.array([len(values) for _, _, values in shared], np.intp)
    values = np.concatenate([np.empty(0), *(values for _, _, values in shared)]).astype(precision)
    terms, lengths = plan.forward_runs(values, offsets_of(lengths)[:-1], lengths)
    sums: dict[int, Floats] = {}
    for first, term in zip(plan.forward(firsts), np.split(terms, np.cumsum(lengths)), strict=False):
        sums[first] = sums.get(first, 0) + term.astype(float)
    return [
        (first, columns, sums[first].reshape(len(columns), -1))
        for first, (_, columns, _) in zip(firsts, shared, strict=True)
        if first in sums and len(columns)
    ]


def _require_room(rows: SampletBasis, columns: SampletBasis, settings: Compression) -> None:
    """Raise ValueError if the far-field interpolation would not fit. Collective."""
    dim, degree = rows._tree.local.dim, settings._degree
    size = space_size(dim, degree)
    functions = max(
        len(b._hierarchy) * min(b._two_scale.annihilated, b.size) for b in (rows, columns)
    )
    require_memory(
        rows.comm,
        set_up_bytes(dim, degree) + 4 * functions * size,  # half of the nodes have weights
        f"interpolation of degree {degree} in {dim} dimensions, or {size:,} polynomials,",
        "ask for less accuracy, or for a lower degree and fewer moments",
    )
