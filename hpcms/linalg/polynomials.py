"""Polynomials of bounded total degree, and approximate Fekete points to interpolate them at."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..arrays import Floats, Indices

_CANDIDATES = 8  # for each node; more offer better nodes, but cost time and memory
_MIN_GAIN = 1.1  # a swap that enlarges the determinant by less is not worth its rank-one update


def space_size(dim: int, degree: int) -> int:
    """Return the dimension of the space of polynomials up to a total degree."""
    return comb(degree + dim, dim)


def set_up_bytes(dim: int, degree: int) -> int:
    """Return the temporary memory that the search for `Polynomials.grid` needs."""
    return 8 * 4 * _CANDIDATES * space_size(dim, degree) ** 2  # four Vandermonde matrices


@dataclass(frozen=True, eq=False)
class Polynomials:
    """The p products of Chebyshev polynomials up to a total degree, on a box.

    cython/linalg/box_polynomials.hpp maps them between boxes.
    """

    dim: int
    degree: int

    def __len__(self) -> int:
        return space_size(self.dim, self.degree)

    @cached_property
    def exponents(self) -> Indices:
        """The (p, d) multi-indices by increasing degree, so that each lower degree is a prefix."""
        return np.array(
            [
                np.bincount(np.array(axes, np.intp), minlength=self.dim)
                for degree in range(self.degree + 1)
                for axes in combinations_with_replacement(range(self.dim), degree)
            ]
        )

    @cached_property
    def grid(self) -> Floats:
        """The (p, d) interpolation nodes in the unit cube, which are approximate Fekete points.

        A tensor grid of the same degree has up to d! times as many points. From random candidates
        with the Chebyshev density, LU factorisation with row pivoting picks discrete Leja points
        (Bos, De Marchi, Sommariva and Vianello, "Computing multivariate Fekete and Leja points by
        numerical linear algebra"). Swaps then enlarge the Vandermonde determinant.
        """
        from scipy.linalg import blas, lapack  # slow to import

        size = len(self)
        count = _CANDIDATES * size + 256  # small spaces can afford many more
        angles = np.random.default_rng(0).random((count, self.dim))
        candidates = np.sin(angles * (np.pi / 2)) ** 2
        values = self._values(candidates)
        order = np.arange(len(values))
        for row, pivot in enumerate(lapack.dgetrf(values)[1]):
            order[[row, pivot]] = order[[pivot, row]]
        chosen = order[:size]
        # Where a Lagrange function exceeds 1, a swap enlarges the determinant by that factor.
        cardinal = np.asfortranarray(values @ np.linalg.inv(values[chosen]))
        for _ in range(3):  # sweeps; the nodes need only be good, not optimal
            for point in range(size):
                best = np.abs(cardinal[:, point]).argmax()
                if abs(gain := cardinal[best, point]) > _MIN_GAIN:
                    change = cardinal[best] - (np.arange(size) == point)
                    column = cardinal[:, point].copy()
                    cardinal = blas.dger(-1 / gain, column, change, a=cardinal, overwrite_a=True)
                    chosen[point] = best
        return candidates[chosen]

    @cached_property
    def lagrange(self) -> Floats:
        """The (p, p) matrix that maps values at the nodes to their interpolant's coefficients."""
        return np.ascontiguousarray(np.linalg.inv(self._values(self.grid)))

    def _values(self, points: Floats) -> Floats:
        values = np.ones((len(points), len(self)))
        for coordinate, exponents in zip(points.T, self.exponents.T, strict=True):
            values *= chebvander(2 * coordinate - 1, self.degree)[:, exponents]
        return values


@lru_cache(maxsize=64)
def polynomials(dim: int, degree: int) -> Polynomials:
    return Polynomials(dim, degree)
