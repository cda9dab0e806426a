"""A surrogate as a sum of products of functions of one input each: its values and its moments.

Whatever its family, each function is tabulated as a piecewise Chebyshev series. So one compiled
loop evaluates all of them, and a stored model needs neither their formulas nor SciPy's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ..._native.product_sums import ProductSum
from ...arrays import Array, Floats, Indices, group_by, offsets_of
from .bases import NewtonBasis
from .domain import Domain
from .index_set import GrowingSet, IndexSet, Operation

_CHEBYSHEV_POINTS = np.polynomial.chebyshev.chebpts1(17)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV_POINTS, 16))
_ROUNDING = 2e-15  # of a function's largest coefficient on a piece
_COLUMNS_AT_ONCE = 256  # of a field, so that its moments need little memory beside it
_CONSTANT = 1e-13  # an output whose deviation is less than this share of its mean is constant


class Table(NamedTuple):
    """The functions of one input but the constant, in the coordinate (x − location) / scale.

    The series have the shape (pieces, terms, functions), and the breaks bound the pieces.
    """

    location: float
    scale: float
    breaks: Floats
    series: Floats


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of an expansion, without their coefficients.

    Along each axis, the functions are the columns of `mixings` in a Newton basis, or for None that
    basis itself. The first function is always the constant 1.
    """

    domain: Domain
    indices: IndexSet
    bases: Sequence[NewtonBasis]
    mixings: Sequence[Floats | None]

    @cached_property
    def tables(self) -> list[Table]:
        tables = []
        parts = self.domain.inputs, self.bases, self.mixings, self.indices.node_counts.tolist()
        for each, basis, mixing, count in zip(*parts, strict=True):
            breaks, series = (_remembered if count <= 32 else _tabulated)(basis, count)
            functions = series[..., 1:].copy()
            if mixing is not None:  # along a long axis, only the first functions are learned
                mixed = np.flatnonzero((mixing != np.eye(count))[:, 1:].any(axis=0))
                functions[..., mixed] = series @ mixing[:, 1 + mixed]
            tables.append(Table(each.location, each.scale, breaks, functions))
        return tables

    def moments(self, coefficients: Floats) -> Floats:
        """Return each column's mean, deviation, d first-order and d total Sobol indices, as a row.

        In orthonormal functions the mean is the first coefficient, and the square of any other is
        a share of the variance that belongs to the inputs on which its term depends.
        """
        indices, factors = self.indices, []
        for basis, mixing, count in zip(self.bases, self.mixings, indices.node_counts, strict=True):
            factor = basis.gram_factor[:count, :count]
            if mixing is not None:
                factor = qr(factor @ mixing, mode="r", check_finite=False)[0]
            factors.append(np.ascontiguousarray(factor / factor[0, 0]))
        is_alone = np.bincount(indices.members)[indices.members] == 1
        places, shape = (indices.axes, indices.members), (indices.dim, indices.size)
        shares = sparse.vstack(
            [
                sparse.csr_matrix((1.0 * ones, places), shape)
                for ones in (is_alone, indices.axes >= 0)
            ]
        )
        found = np.empty((coefficients.shape[1], 2 + 2 * indices.dim))
        for start in range(0, len(found), _COLUMNS_AT_ONCE):
            columns = slice(start, start + _COLUMNS_AT_ONCE)
            indices.transform(
                Operation.MULTIPLY_UPPER, factors, rows := coefficients[:, columns].copy()
            )
            units = np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
            squares = np.square(rows / units)
            variances = squares[1:].sum(axis=0)
            varying = np.where(variances > _CONSTANT**2 * squares[0], variances, np.nan)
            found[columns] = np.vstack(
                [rows[0], units * np.sqrt(variances), shares @ squares / varying]
            ).T
        return found


class Expansion:
    """A sum over `indices` of a row of coefficients times a product of functions."""

    def __init__(self, indices: IndexSet, tables: list[Table], coefficients: Floats) -> None:
        self.indices, self.tables = indices, tables
        self.coefficients = np.ascontiguousarray(coefficients)
        self._rows = offsets_of(indices.node_counts - 1)[indices.axes] + indices.levels - 1
        roots, rows = (
            np.append(0, each[indices.last_edges]).astype(np.intc)
            for each in (indices.roots, self._rows)
        )
        self.evaluate = ProductSum(tables, roots, rows, self.coefficients)

    def gradients(self, x: Floats) -> Floats:
        return self.evaluate.gradients(x, *self._edges_by_axis)

    @cached_property
    def _edges_by_axis(self) -> tuple[Array, Indices]:
        order, counts = group_by(self.indices.axes, self.indices.dim)
        edges = np.array([self.indices.members, self.indices.roots, self._rows], np.intc)
        return edges.take(order, axis=1), offsets_of(counts)

    @classmethod
    def from_steps(cls, steps: Any, tables: list[Table], coefficients: Floats) -> "Expansion":
        indices = GrowingSet(len(tables), steps).first(len(steps) + 1)
        functions = [table.series.shape[2] + 1 for table in tables]
        if len(coefficients) != indices.size or indices.node_counts.tolist() != functions:
            raise LookupError("its terms do not match their coefficients or their functions")
        return cls(indices, tables, coefficients)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expansion.from_steps, (self.indices.steps, self.tables, self.coefficients)


def _tabulated(basis: NewtonBasis, count: int) -> tuple[Floats, Floats]:
    breaks = basis.measure.breaks(count)
    u = breaks[:-1, None] + np.diff(breaks)[:, None] * (1 + _CHEBYSHEV_POINTS) / 2
    with np.errstate(all="ignore"):
        values = basis(basis.measure.at(u.ravel()))[:, :count]
    series = _TO_SERIES @ values.reshape(*u.shape, count)
    sizes = np.abs(series)
    is_needed = (sizes > _ROUNDING * sizes.max(axis=1, keepdims=True)).any(axis=(0, 2))
    return breaks, series[:, : 1 + np.flatnonzero(is_needed)[-1]]


_remembered = lru_cache(512)(_tabulated)
