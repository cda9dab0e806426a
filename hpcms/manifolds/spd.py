"""Symmetric positive definite (SPD) matrices, with the affine-invariant metric.

The maps and the iteration for the mean are those of Section 6.5.2 of Sharon, Sherbu Cohen and
Wendland, "On multiscale quasi-interpolation of scattered scalar- and manifold-valued functions".

A state is a frame G of the matrix G Gᵀ. Every correction transports the frame in parallel, so the
frames of neighbours agree, and the residual G⁻¹ A G⁻ᵀ of a value A needs no further transport.
"""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from math import isqrt
from typing import Any

import numpy as np

from .._native import averages
from ..arrays import Floats, Indices, Mask
from .base import SLACK, TOLERANCE, Averaging, Manifold, broadcast_rows, dots, norms
from .stencils import Stencils

# These three are fractions of a matrix's largest eigenvalue.
_POSITIVE = 1e-15  # a smaller eigenvalue is zero to machine precision
_ROUNDED = 1e-4  # rounding in a text file may leave an eigenvalue this far below zero
_RAISED = 1e-6  # the least value of a repaired eigenvalue, whose logarithm enters the means


class _MatrixFunction(IntEnum):
    """A matrix function. The numbers are those of cython/manifolds/matrix_functions.hpp."""

    EXP = 0
    LOG = 1
    ROOT = 2
    INVERSE_ROOT = 3

    def __call__(self, matrices: Floats) -> Floats:
        return averages.matrix_functions(self, matrices)


_exp, _log, _root, _inverse_root = _MatrixFunction


@dataclass(frozen=True)
class SPD(Manifold):
    """Symmetric positive definite matrices, with the affine-invariant metric.

    The distance is the Frobenius norm ‖log(A^(-1/2) B A^(-1/2))‖, which no congruence A → M A Mᵀ
    changes. The exponential map is Exp_A(V) = A^(1/2) exp(A^(-1/2) V A^(-1/2)) A^(1/2), and the
    injectivity radius is infinite.

    Whatever the `form`, the methods of this class take points and tangent vectors as symmetric s ×
    s matrices, each flattened to a row of s² entries. All methods are local.

    Parameters
    ----------
    form : str, optional
        The form of the values that a model is fitted to and predicts: "matrix"; "upper" for the
        upper triangle, row by row; or the order of the entries, such as "xx,yy,zz,xy,xz,yz". By
        default the shape of the data decides between "matrix" and "upper".

    Raises
    ------
    ValueError
        If the form is unknown, or does not list each entry of a triangle once.

    References
    ----------
    N. Sharon, R. Sherbu Cohen and H. Wendland, "On multiscale quasi-interpolation of scattered
    scalar- and manifold-valued functions", Section 6.5.2.

    D. A. Bini and B. Iannazzo, "Computing the Karcher mean of symmetric positive definite
    matrices", 2013.

    Examples
    --------
    The mean of matrices that commute is their geometric mean.

    >>> import numpy as np
    >>> from hpcms.manifolds import SPD
    >>> points = [np.diag([1.0, 9.0]).ravel(), np.diag([4.0, 1.0]).ravel()]
    >>> SPD().mean(points).reshape(2, 2).round(6)
    array([[2., 0.],
           [0., 3.]])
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
        """Return the matrices symmetrised, and made definite where rounding has spoilt that.

        With λ the largest eigenvalue, an eigenvalue between -1e-4 λ and 1e-15 λ is replaced by its
        absolute value or by 1e-6 λ, whichever is larger. The call is local.

        Parameters
        ----------
        values : ndarray, shape (n, s²)
            Square matrices, each flattened to a row.

        Returns
        -------
        ndarray, shape (n, s²)
            Positive definite matrices. A row is NaN if it has an eigenvalue below -1e-4 λ, or no
            positive one.

        Raises
        ------
        ValueError
            If the length of a row is not a square number.
        """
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

    def _with_value_shape(self, shape: tuple[int, ...]) -> "SPD":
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
        """Return the matrix row and column of each entry of a value in a triangular form."""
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

    def _requirement(self) -> str:
        order = "the upper triangle, row by row" if self.form == "upper" else self.form
        return "symmetric positive definite" + f", read as {order}" * (self.form != "matrix")

    def _means(self, stencils: Stencils, points: Floats, averaging: Averaging) -> Floats:
        (points,) = _matrices(points)
        start = replace(stencils, weights=np.abs(stencils.weights)).sums(points)
        return self._iterate_means(stencils, points, start, averaging)

    def _stepped(self, stencils: Stencils, points: Floats, means: Floats) -> tuple[Floats, Floats]:
        """Take one step with the step size of Bini and Iannazzo, and estimate the errors left."""
        log_sums, curvatures = averages.weighted_logarithms(stencils, _inverse_root(means), points)
        stepped = _congruent(_root(means), _exp(log_sums / curvatures[:, None]))
        return stepped, norms(log_sums) * (1 - 1 / curvatures)

    def _states_of(self, points: Floats) -> Floats:
        return _root(points)

    def _points_of(self, states: Floats) -> Floats:
        return averages.matrix_products(states, states, True)

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        side = isqrt(states.shape[1])
        inverses = np.linalg.inv(states.reshape(-1, side, side))
        return _congruent(np.ascontiguousarray(inverses).reshape(states.shape), points)

    def _prepare_residuals(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        tangents = _log(residuals)
        return residuals, tangents, dots(tangents, tangents)[:, None]

    def _corrected(
        self,
        states: Floats,
        stencils: Stencils,
        fades: Floats,
        residuals: Any,
        averaging: Averaging,
    ) -> Floats:
        points, tangents, squares = residuals
        steps = stencils.sums(tangents)
        if averaging.is_karcher:
            # The exp-log mean is within about |step| · spread / 3 of the Karcher mean.
            spreads = replace(stencils, weights=np.abs(stencils.weights)).sums(squares)[:, 0]
            rough = np.flatnonzero(norms(steps) * spreads > 3 * TOLERANCE)
            means = self._iterate_means(stencils.rows(rough), points, _exp(steps[rough]), averaging)
            steps[rough] = _log(means)
        return averages.matrix_products(states, _exp(steps * (fades / 2)[:, None]))


def _congruent(factors: Floats, matrices: Floats) -> Floats:
    """Return F A Fᵀ for each factor F and matrix A."""
    return averages.matrix_products(averages.matrix_products(factors, matrices), factors, True)


def _matrices(*arrays: Floats) -> list[Floats]:
    rows = broadcast_rows(*arrays)
    if isqrt(width := rows[0].shape[1]) ** 2 != width:
        raise ValueError(f"a row of {width} entries is not a square matrix")
    return rows


def _side(triangle: int) -> int:
    """Return the order of a matrix whose triangle has this many entries."""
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
    """Mark the matrices that are positive definite by a wide margin.

    Gaussian elimination in all matrices at once is much faster than finding their eigenvalues.
    """
    with np.errstate(all="ignore"):
        rest = (matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)).transpose(1, 2, 0)
        is_definite, determinants = np.ones(len(matrices), bool), np.ones(len(matrices))
        while len(rest):
            is_definite &= rest[0, 0] > 0
            determinants *= rest[0, 0]
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
        return is_definite & (determinants > 1e-10)  # keeps the eigenvalues far above `_POSITIVE`
