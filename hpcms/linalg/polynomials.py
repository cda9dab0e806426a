"""Polynomials of bounded total degree, and points at which they interpolate well."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ..arrays import Floats, Indices

_CANDIDATES = 8  # for each point of the grid
_WORTHWHILE_GAIN = 1.1


def space_size(dim: int, degree: int) -> int:
    return comb(degree + dim, dim)


def set_up_bytes(dim: int, degree: int) -> int:
    """What the search for the grid needs for a while."""
    return 8 * 4 * _CANDIDATES * space_size(dim, degree) ** 2


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Products of Chebyshev polynomials on a box, as cython/far_field.hpp evaluates them."""

    dim: int
    degree: int

    def __len__(self) -> int:
        return space_size(self.dim, self.degree)

    @cached_property
    def exponents(self) -> Indices:
        """(p, d), by rising degree, so that the space of each lower degree comes first."""
        return np.array(
            [
                np.bincount(np.array(axes, np.intp), minlength=self.dim)
                for degree in range(self.degree + 1)
                for axes in combinations_with_replacement(range(self.dim), degree)
            ]
        )

    @cached_property
    def grid(self) -> Floats:
        """(p, d), in the unit cube: approximate Fekete points.

        A tensor grid of the same degree has up to d! times as many points.
        """
        from scipy.linalg import blas, lapack  # slow to import

        size = len(self)
        angles = np.random.default_rng(0).random((_CANDIDATES * size + 256, self.dim))
        candidates = np.sin(angles * (np.pi / 2)) ** 2
        values = self._values(candidates)
        order = np.arange(len(values))
        for row, pivot in enumerate(lapack.dgetrf(values)[1]):
            order[[row, pivot]] = order[[pivot, row]]
        chosen = order[:size]
        # Where a Lagrange function exceeds 1, a swap enlarges the determinant by that factor.
        cardinal = np.asfortranarray(values @ np.linalg.inv(values[chosen]))
        for _ in range(3):
            for point in range(size):
                best = np.abs(cardinal[:, point]).argmax()
                if abs(gain := cardinal[best, point]) > _WORTHWHILE_GAIN:
                    change = cardinal[best] - (np.arange(size) == point)
                    column = cardinal[:, point].copy()
                    cardinal = blas.dger(-1 / gain, column, change, a=cardinal, overwrite_a=True)
                    chosen[point] = best
        return candidates[chosen]

    @cached_property
    def lagrange(self) -> Floats:
        """(p, p): takes values on the grid to the coefficients of their interpolant."""
        return np.ascontiguousarray(np.linalg.inv(self._values(self.grid)))

    def _values(self, points: Floats) -> Floats:
        values = np.ones((len(points), len(self)))
        for coordinate, exponents in zip(points.T, self.exponents.T, strict=True):
            values *= np.polynomial.chebyshev.chebvander(2 * coordinate - 1, self.degree)[
                :, exponents
            ]
        return values


@lru_cache(maxsize=64)
def polynomials(dim: int, degree: int) -> Polynomials:
    return Polynomials(dim, degree)
