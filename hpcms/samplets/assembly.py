"""The entries of a compressed kernel matrix.

Each entry is kept with the finer of its two samplets. So the matrix is H + Gᵀ, with G = H if it is
symmetric. The long rows of coarse samplets thereby spread over all ranks, and the rows of H and G
are about equally long: ranks with equal shares of the points have equal shares of the work.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from .._native.compression import Compressor, RowStore
from ..arrays import Floats, offsets_of, ranges
from ..geometry.box_tree import SparseRows
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Ragged
from ..kernels import Kernel, Profile
from ..linalg.polynomials import Polynomials, polynomials, set_up_bytes, space_size
from ..parallel import (
    Exchange,
    collectively,
    gather_everywhere,
    memory_per_rank,
    reduce_sum,
    require_memory,
)
from .basis import SampletBasis
from .compression import Compression
from .sampling import estimate_norm
from .thresholding import Spectrum

# A guess, by dimension, at the entries of a row that lie just below the threshold. It sets a floor
# under which entries are not even stored; if the guess proves too low, the assembly starts again.
_MARGINAL_ENTRIES = (32, 256, 2048)
_MEMORY_SHARE = 0.85
_TINY = float(np.finfo(float).tiny)

# A rank's rows: their entries in its own columns, and in all others.
Half = tuple[SparseRows, SparseRows]


def compress(
    kernel: Kernel, rows: SampletBasis, columns: SampletBasis, settings: Compression, index: Any
) -> tuple[list[Half], float]:
    """H and, unless the bases are one, G; and the matrix's Frobenius norm. Collective."""
    _require_room(rows, columns, settings, index)
    dim = rows._tree.local.dim
    allowed = settings.threshold * estimate_norm(rows._tree, columns._tree, kernel._profile(dim))
    floor = allowed / sqrt(_MARGINAL_ENTRIES[min(dim, 3) - 1] * max(rows.size, columns.size))
    pairs = [(rows, columns)] if rows is columns else [(rows, columns), (columns, rows)]
    while True:
        assembly = _Assembly.prepare(kernel, rows, columns, settings, floor, index)
        stores = [assembly.half(*pair) for pair in pairs]
        spectrum = Spectrum.of(rows.comm, [store.values for store in stores])
        dropped = reduce_sum(rows.comm, assembly.dropped)
        total = spectrum.total + dropped
        if rows is columns:
            # H has half of each diagonal entry, and so a quarter of its square.
            total += reduce_sum(rows.comm, stores[0].diagonal_squares())
        budget = settings.threshold**2 * total
        if dropped <= budget:
            break
        floor *= sqrt(budget / dropped) / 2
        del stores

    cutoff = max(spectrum.cutoff(budget - dropped), floor, _TINY)
    halves = []
    with collectively(rows.comm):
        for store, (_, across) in zip(stores, pairs, strict=True):
            inner, outer = store.sift(cutoff, across.rows.start, across.rows.stop, rows is columns)
            halves.append((SparseRows(*inner), SparseRows(*outer)))
    return halves, sqrt(2 * total / len(halves))


@dataclass(eq=False)
class _Assembly:
    """Builds one half after the other. All methods are collective.

    Attributes:
        has_edge: whether the kernel's support ends, so that it is not smooth there.
        floor: smaller entries are not stored; `dropped` sums their squares.
        room: the bytes that are left for entries.
    """

    profile: Profile
    has_edge: bool
    space: Polynomials
    admissibility: float
    floor: float
    index: Any
    room: float
    dropped: float = 0.0
    takes_ties: bool = True

    @classmethod
    def prepare(
        cls,
        kernel: Kernel,
        rows: SampletBasis,
        columns: SampletBasis,
        settings: Compression,
        floor: float,
        index: Any,
    ) -> "_Assembly":
        dim = rows._tree.local.dim
        profile = kernel._profile(dim)
        # All values this small together weigh less than one entry at the floor in each row.
        negligible = max(floor / sqrt(min(rows.size, columns.size)), _TINY**0.5)
        return cls(
            profile.cut_at(kernel._radius(dim, negligible)),
            np.isfinite(profile.radius),
            polynomials(dim, settings._degree),
            settings.admissibility,
            floor,
            index,
            _MEMORY_SHARE * memory_per_rank(rows.comm),
        )

    def half(self, rows: SampletBasis, columns: SampletBasis) -> RowStore:
        """This rank's rows, with global columns."""
        tree = EssentialTree(columns._hierarchy, rows._tree.partition, self._reach(rows, columns))
        basis = columns._two_scale.extended(tree)
        weights = tree.extend_ragged(self._weights(columns))
        compressor = Compressor(
            rows._hierarchy, rows._two_scale, tree, basis, weights, self.space, self.profile,
            self.admissibility, self.has_edge, self.takes_ties, rows is columns, self.floor,
        )  # fmt: skip
        entry_bytes = 8 + np.dtype(self.index).itemsize
        held = weights.values.nbytes + basis.transforms.values.nbytes
        fitting, countable = int(self.room - held) // entry_bytes, np.iinfo(self.index).max
        owned, foreign = (RowStore(self.index, min(fitting, countable)) for _ in range(2))
        with collectively(rows.comm):
            try:
                compressor.fill(owned, foreign)
            except MemoryError:
                limit = "the memory" if fitting < countable else "the 32-bit indices"
                raise ValueError(
                    f"the compressed matrix of {rows.size:,} by {columns.size:,} points outgrows "
                    f"{limit} of a rank: ask for less accuracy, or use more nodes"
                    + " or a PETSc with 64-bit indices"
                    * (fitting >= countable)
                ) from None
        _add_shares(rows, owned, foreign)
        self.dropped += compressor.dropped
        self.room -= len(owned.values) * entry_bytes
        self.takes_ties = False
        return owned

    def _reach(self, rows: SampletBasis, columns: SampletBasis) -> Floats:
        """How near a rank's cells must be for one of its row clusters to open a column cluster."""
        diameters = columns._hierarchy.diameters
        reach = np.minimum(self.admissibility * diameters, self.profile.radius)
        if self.has_edge:
            reach[:] = self.profile.radius
        # Clusters of the crown stick out of the cells, but open none that are smaller.
        smallest = rows._hierarchy.diameters[slice(*rows._hierarchy.crown)].min(initial=np.inf)
        return reach + diameters * (diameters >= smallest * (1 - 1e-9))

    def _weights(self, columns: SampletBasis) -> Ragged:
        """Each inner node's scaling functions, as weights on its grid."""
        hierarchy = columns._hierarchy
        moments = columns._two_scale.moments(hierarchy, self.space)[hierarchy.is_inner]
        weights = moments.reshape(-1, len(self.space)) @ self.space.lagrange
        lengths = hierarchy.is_inner * (moments.shape[1] * len(self.space))
        return Ragged(weights.reshape(-1), offsets_of(lengths)[:-1], lengths)


def _add_shares(basis: SampletBasis, owned: RowStore, foreign: RowStore) -> None:
    """Add other ranks' shares in the rows of clusters that span ranks. Their patterns are equal."""
    numbers, starts = foreign.numbers, foreign.starts
    ends = gather_everywhere(basis.comm, np.array([basis.rows.stop]))
    plan = Exchange(basis.comm, np.searchsorted(ends, numbers, "right"))
    shares, lengths = plan.forward_runs(foreign.values, starts[:-1], np.diff(starts))
    places = owned.starts[plan.forward(numbers) - basis.rows.start]
    np.add.at(owned.values, ranges(places, lengths), shares)


def _require_room(
    rows: SampletBasis, columns: SampletBasis, settings: Compression, index: Any
) -> None:
    dim, degree = rows._tree.local.dim, settings._degree
    size = space_size(dim, degree)
    functions = max(
        len(b._hierarchy) * min(b._two_scale.annihilated, b.size) for b in (rows, columns)
    )
    require_memory(
        rows.comm,
        set_up_bytes(dim, degree) + 16 * functions * size,
        f"interpolation of degree {degree} in {dim} dimensions, or {size:,} polynomials,",
        "ask for less accuracy, or for a lower degree and fewer moments",
    )
    if max(rows.size, columns.size) > np.iinfo(index).max:
        raise ValueError("so many points need a PETSc with 64-bit indices")
