"""Symmetric positive definite matrices."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from math import isqrt
from typing import Any

import numpy as np

from .._native import averages
from ..arrays import Floats, Indices, Mask
from .base import SLACK, TOLERANCE, Averaging, Manifold, dots, norms, paired
from .stencils import Stencils

# Over the largest eigenvalue: the least that counts as positive, how far below zero rounding in a
# text file may leave one, and what such a one is then raised to at least.
_POSITIVE, _ROUNDED, _RAISED = 1e-15, 1e-4, 1e-6


class _Function(IntEnum):
    """Mirrors cython/symmetric.hpp."""

    EXP = 0
    LOG = 1
    ROOT = 2
    INVERSE_ROOT = 3

    def __call__(self, matrices: Floats) -> Floats:
        return averages.matrix_functions(self, matrices)


_exp, _log, _root, _inverse_root = _Function


@dataclass(frozen=True)
class SPD(Manifold):
    """SPD(n), with the distance ‖log(A^(-1/2) B A^(-1/2))‖ that no congruence changes.

    Points and tangents are symmetric matrices, each flattened to a row.

    Args:
        form: that of a model's values. "matrix"; "upper" for the upper triangle, row by row; or the
            entries' order, such as "xx,yy,zz,xy,xz,yz". By default the values' shape decides
            between the first two.
    """

    form: str | None = None

    _POINTS_IN_RESIDUAL = 1

    def __post_init__(self) -> None:
        if self.form not in (None, "matrix", "upper"):
            _listed_entries(self.form)

    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        bases, tangents = _matrices(bases, tangents)
        return _congruent(_root(bases), _exp(_congruent(_inverse_root(bases), tangents)))

    def log(self, bases: Floats, points: Floats) -> Floats:
        bases, points = _matrices(bases, points)
        return _congruent(_root(bases), _log(_congruent(_inverse_root(bases), points)))

    def distance(self, a: Floats, b: Floats) -> Floats:
        a, b = _matrices(a, b)
        return norms(_log(_congruent(_inverse_root(a), b)))

    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        starts, ends, tangents = _matrices(starts, ends, tangents)
        inverse_roots = _inverse_root(starts)
        half_way = _root(_congruent(inverse_roots, ends))
        return _congruent(_root(starts), _congruent(half_way, _congruent(inverse_roots, tangents)))

    def project(self, values: Floats) -> Floats:
        """Symmetric, and with eigenvalues that rounding has left at or below zero raised."""
        (values,) = _matrices(values)
        side = isqrt(values.shape[1])
        halves = values.reshape(-1, side, side) / 2
        matrices: Floats = np.add(halves, halves.transpose(0, 2, 1))
        doubtful = np.flatnonzero(~_is_clearly_definite(matrices))
        eigenvalues, vectors = np.linalg.eigh(matrices[doubtful])
        largest = eigenvalues[:, -1:]
        is_low = eigenvalues <= _POSITIVE * largest
        raised = np.where(is_low, np.maximum(-eigenvalues, _RAISED * largest), eigenvalues)
        raised[(eigenvalues < -_ROUNDED * largest) | (largest <= 0)] = np.nan
        repaired = (vectors * raised[:, None]) @ vectors.transpose(0, 2, 1)
        matrices[doubtful[is_low[:, 0]]] = repaired[is_low[:, 0]]
        return matrices.reshape(values.shape)

    def _for_values(self, shape: tuple[int, ...]) -> "SPD":
        width = shape[0] if len(shape) == 1 else 0
        is_square = len(shape) == 2 and shape[0] == shape[1]
        if (is_square or isqrt(width) ** 2 == width > 0) and self.form in (None, "matrix"):
            return replace(self, form="matrix")
        settled = replace(self, form=self.form or "upper")
        if width and settled.form != "matrix" and len(settled._entries(_side(width))[0]) == width:
            return settled
        wanted = f"in the form {self.form}" if self.form else "a square matrix or its triangle"
        raise ValueError(f"a value of shape {shape} is not {wanted}")

    def _entries(self, side: int) -> tuple[Indices, Indices]:
        if self.form == "upper":
            rows, columns = np.triu_indices(side)
            return rows, columns
        return _listed_entries(self.form)

    def _encode(self, values: Floats) -> tuple[Floats, Mask]:
        if self.form != "matrix":
            side = _side(values.shape[1])
            rows, columns = self._entries(side)
            full = np.empty((len(values), side, side))
            full[:, rows, columns] = full[:, columns, rows] = values
            values = full.reshape(len(values), side * side)
        points = self.project(values)
        return points, np.abs(points - values).max(axis=1) <= SLACK * np.abs(points).max(axis=1)

    def _decode(self, points: Floats) -> Floats:
        side = isqrt(points.shape[1])
        if self.form == "matrix":
            return points
        rows, columns = self._entries(side)
        return points[:, rows * side + columns]

    def _expected(self) -> str:
        order = "the upper triangle, row by row" if self.form == "upper" else self.form
        return "symmetric positive definite" + f", read as {order}" * (self.form != "matrix")

    def _means(self, stencils: Stencils, points: Floats, how: Averaging) -> Floats:
        (points,) = _matrices(points)
        start = replace(stencils, weights=np.abs(stencils.weights)).sums(points)
        return self._iterate(stencils, points, start, how)

    def _step(self, stencils: Stencils, points: Floats, means: Floats) -> tuple[Floats, Floats]:
        """With the step size of Bini and Iannazzo."""
        pulls, curvatures = averages.weighted_logarithms(stencils, _inverse_root(means), points)
        better = _congruent(_root(means), _exp(pulls / curvatures[:, None]))
        return better, norms(pulls) * (1 - 1 / curvatures)

    # A state is a frame G of the matrix G Gᵀ. Every correction transports it in parallel, so that
    # neighbours' frames agree, and a residual G⁻¹ A G⁻ᵀ serves all of them as it is.

    def _state_of(self, point: Floats) -> Floats:
        return _root(point[None])[0]

    def _points_of(self, states: Floats) -> Floats:
        return averages.matrix_products(states, states, True)

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        side = isqrt(states.shape[1])
        inverses = np.linalg.inv(states.reshape(-1, side, side))
        return _congruent(np.ascontiguousarray(inverses).reshape(states.shape), points)

    def _prepared(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        tangents = _log(residuals)
        return residuals, tangents, dots(tangents, tangents)[:, None]

    def _corrected(
        self, states: Floats, stencils: Stencils, shares: Floats, residuals: Any, how: Averaging
    ) -> Floats:
        points, tangents, squares = residuals
        steps = stencils.sums(tangents)
        if how.is_exact:
            # The exp-log mean is this near to the Karcher mean, so small residuals need no more.
            spreads = replace(stencils, weights=np.abs(stencils.weights)).sums(squares)[:, 0]
            rough = np.flatnonzero(norms(steps) * spreads > 3 * TOLERANCE)
            steps[rough] = _log(
                self._iterate(stencils.rows(rough), points, _exp(steps[rough]), how)
            )
        return averages.matrix_products(states, _exp(steps * (shares / 2)[:, None]))


def _congruent(factors: Floats, matrices: Floats) -> Floats:
    return averages.matrix_products(averages.matrix_products(factors, matrices), factors, True)


def _matrices(*arrays: Floats) -> list[Floats]:
    rows = paired(*arrays)
    if isqrt(width := rows[0].shape[1]) ** 2 != width:
        raise ValueError(f"a row of {width} entries is not a square matrix")
    return rows


def _side(triangle: int) -> int:
    return isqrt(2 * triangle)


def _listed_entries(form: Any) -> tuple[Indices, Indices]:
    names = form.split(",") if isinstance(form, str) else [""]
    if all(re.fullmatch("[xyz]{2}", name) for name in names):
        pairs = [sorted("xyz".index(axis) for axis in name) for name in names]
        if sorted(pairs) == np.transpose(np.triu_indices(_side(len(names)))).tolist():
            rows, columns = np.transpose(pairs)
            return rows, columns
    raise ValueError(
        "the form of SPD values must be matrix, upper, or a list that has each entry once, such "
        f"as xx,yy,zz,xy,xz,yz, not {form!r}"
    )


def _is_clearly_definite(matrices: Floats) -> Mask:
    """By elimination in all matrices at once, which is much faster than their eigenvalues."""
    with np.errstate(all="ignore"):
        rest = (matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)).transpose(1, 2, 0)
        is_definite, volumes = np.ones(len(matrices), bool), np.ones(len(matrices))
        while len(rest):
            is_definite &= rest[0, 0] > 0
            volumes *= rest[0, 0]
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
        return is_definite & (volumes > 1e-10)
