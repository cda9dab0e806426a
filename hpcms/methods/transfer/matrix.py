"""The transfer matrix, whose rows and columns are distributed as the caller's points are.

It is a product of three factors. A halo exchange brings each rank the source rows that its targets
need. The rows of one site are averaged. The stencils, and any anchors, then weigh the sites.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..._native import stencils as native
from ...arrays import Array, Floats, Indices, offsets_of, unpermute
from ...parallel import Gather
from .sites import SourceSites

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Some `rows` of a sparse matrix, in CSR format with 32-bit columns."""

    rows: Indices
    starts: Indices
    columns: Array
    weights: Floats

    def to_scipy(self, width: int) -> "csr_matrix":
        from scipy.sparse import csr_matrix  # slow to import

        return csr_matrix((self.weights, self.columns, self.starts), (len(self.rows), width))


@dataclass(frozen=True, eq=False)
class Correction:
    """The term `steps @ slopes @ x[sites]` of rank d or less, which `Anchors` explains."""

    steps: Floats
    slopes: Floats
    sites: Indices

    def amplifications(self) -> Floats:
        """Return a bound on each row's sum of absolute weights."""
        return np.abs(self.steps) @ np.abs(self.slopes).sum(axis=1)


class TransferMatrix:
    """The rows of this rank's targets. The constructor and the products are collective.

    Each block comes with the global numbers of the sites that its columns stand for. The blocks
    are renumbered in place.
    """

    def __init__(
        self,
        source: SourceSites,
        shape: tuple[int, int],
        blocks: list[tuple[RowBlock, Indices]],
        correction: Correction | None,
    ) -> None:
        self.shape = shape
        needed = [sites for _, sites in blocks] + ([correction.sites] if correction else [])
        sites, places = native.renumber(np.concatenate([np.empty(0, np.intp), *needed]))
        parts = np.split(places, np.cumsum([len(part) for part in needed], dtype=np.intp))
        self._blocks = [block for block, _ in blocks]
        for block, part in zip(self._blocks, parts, strict=False):
            block.columns[:] = part[block.columns]
        self._correction = correction and replace(correction, sites=parts[-2].astype(np.intp))

        self._origins, self._copies = source.rows_of(sites)
        self._halo = Gather(source.tree.comm, shape[1], self._origins)
        self._has_repeats = len(self._origins) > len(sites)
        arrived_at = unpermute(np.arange(len(self._origins), dtype=np.int32), self._halo.arrivals)
        self._sums = RowBlock(
            np.arange(len(sites)), offsets_of(self._copies), arrived_at, np.ones(len(arrived_at))
        )
        asked = len(self._halo.asked)
        self._returns = RowBlock(
            np.arange(asked),
            np.arange(asked + 1),
            self._halo.asked.astype(np.int32),
            np.ones(asked),
        )

    def multiply(self, values: Floats) -> Floats:
        """Return the product with the columns of an (n, m) array."""
        at_sites = np.empty((len(self._copies), values.shape[1]))
        native.multiply(self._sums, self._halo.scatter_forward(values), at_sites)
        if self._has_repeats:
            at_sites /= self._copies[:, None]
        out = np.empty((self.shape[0], values.shape[1]))
        for block in self._blocks:
            native.multiply(block, at_sites, out)
        if term := self._correction:
            out += term.steps @ (term.slopes @ at_sites[term.sites])
        return out

    def multiply_transposed(self, loads: Floats) -> Floats:
        """Return the transpose's product with the columns of an (n, m) array."""
        at_sites = np.zeros((len(self._copies), loads.shape[1]))
        for block in self._blocks:
            native.add_transposed(block, loads, at_sites)
        if term := self._correction:
            at_sites[term.sites] += term.slopes.T @ (term.steps.T @ loads)
        if self._has_repeats:
            at_sites = (at_sites / self._copies[:, None]).repeat(self._copies, axis=0)
        out = np.zeros((self.shape[1], loads.shape[1]))
        native.add_transposed(self._returns, self._halo.scatter_reverse(at_sites), out)
        return out

    def to_scipy(self, width: int) -> "csr_matrix":
        """Return this rank's rows, with global columns. Not collective."""
        from scipy.sparse import csr_matrix, vstack

        count = len(self._copies)
        if not self.shape[0]:
            return csr_matrix((0, width))
        rows = vstack([block.to_scipy(count) for block in self._blocks], format="csr")
        rows = rows[np.argsort(np.concatenate([block.rows for block in self._blocks]))]
        if term := self._correction:
            slopes = csr_matrix(term.slopes)
            placed = slopes.data, term.sites[slopes.indices], slopes.indptr
            rows += csr_matrix(term.steps) @ csr_matrix(placed, (len(term.slopes), count))
        shares = (1 / self._copies).repeat(self._copies)
        return rows @ csr_matrix((shares, self._origins, self._sums.starts), (count, width))
