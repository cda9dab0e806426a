"""The matrices that take the moments of one cube to a series on another of the same level."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement, permutations, product
from math import ceil, log10, sqrt

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..arrays import Floats, Indices
from ..kernels import Profile
from .polynomials import polynomials, space_size

_FARTHEST = 3  # in sides, along an axis: farther cubes have met on the level above
# The nearest source sets the degrees. By dimension, a typical one's error is this much smaller.
_SLACK = (1.0, 4.0, 12.0)
_GRADIENT_MARGIN = 2  # degrees, which make up for what the derivative of a series loses


@dataclass(frozen=True, eq=False)
class Symmetries:
    """Reflections and swaps of axes take each offset between two cubes to one of a few `shapes`.

    An offset's code has its entries, plus 3, as digits of base 7.

    Attributes:
        shapes: (s, d), the offsets with falling entries from 0 up, of cubes that do not touch.
        shape_of, symmetry_of: by code; the shape is -1 for cubes that touch.
        members, signs: for each symmetry, the polynomial and the sign that each of the shape's
            polynomials stands for.
    """

    shapes: Indices
    shape_of: Indices
    symmetry_of: Indices
    members: Indices
    signs: Floats


@cache
def symmetries(dim: int, degree: int) -> Symmetries:
    exponents = polynomials(dim, degree).exponents
    number = np.zeros((degree + 1,) * dim, np.intp)
    number[tuple(exponents.T)] = np.arange(len(exponents))
    falling = combinations_with_replacement(range(_FARTHEST, -1, -1), dim)
    shapes = np.array([shape for shape in falling if shape[0] > 1])
    base = 2 * _FARTHEST + 1
    shape_of, symmetry_of = np.full((2, base**dim), -1)
    members: list[Indices] = []
    signs = []
    for axes, flips in product(permutations(range(dim)), product((1, -1), repeat=dim)):
        codes = (shapes[:, axes] * flips + _FARTHEST) @ base ** np.arange(dim)[::-1]
        shape_of[codes], symmetry_of[codes] = np.arange(len(shapes)), len(members)
        members.append(number[tuple(exponents[:, axes].T)])
        signs.append(np.prod(np.array(flips, float) ** exponents[:, axes], axis=1))
    return Symmetries(shapes, shape_of, symmetry_of, np.array(members), np.array(signs))


@dataclass(frozen=True, eq=False)
class Translations:
    """Those of one level. Each shape has the least degree that meets the accuracy, or -1 for none.

    Moments and series always have the `degree` that gradients need.
    """

    expansions: "Expansions"
    accuracy: float
    for_gradients: bool

    @cached_property
    def _least_degrees(self) -> Indices:
        allowed = _SLACK[self.expansions.dim - 1] * self.accuracy
        return np.count_nonzero(self.expansions.tails > allowed, axis=1) - 1

    @property
    def degrees(self) -> list[int]:
        margin = _GRADIENT_MARGIN * self.for_gradients
        return [int(degree + margin * (degree >= 0)) for degree in self._least_degrees]

    @property
    def degree(self) -> int:
        least = int(self._least_degrees.max())
        return least + _GRADIENT_MARGIN * (least >= 0)

    @property
    def size(self) -> int:
        return space_size(self.expansions.dim, self.degree)

    @property
    def sizes(self) -> list[int]:
        return [space_size(self.expansions.dim, degree) for degree in self.degrees]

    def for_terms(self, profile: Profile) -> Profile:
        """A stand-in for any two points of cubes that meet on this level."""
        farthest = (_FARTHEST + 1) * sqrt(self.expansions.dim) * self.expansions.side
        return profile.within(farthest, self.accuracy) if self.accuracy < 1 else profile

    def matrix(self, shape: int) -> Floats:
        """One whose leading `sizes[shape]` rows and columns count."""
        return self.expansions.matrix(shape, self.degrees[shape])


class Expansions:
    """The kernel between cubes of one side, in Chebyshev polynomials up to some accuracy.

    Entry (a, b) of a matrix is the coefficient of T_a(x) T_b(y) in φ(side |shape + (x - y) / 2|).

    Attributes:
        tails: for each shape and degree, the size of the terms from that degree on.
    """

    def __init__(self, profile: Profile, dim: int, side: float, accuracy: float) -> None:
        self.profile, self.dim, self.side = profile, dim, side
        highest = ceil(3 - 1.7 * log10(accuracy))
        self.symmetries = symmetries(dim, highest + _GRADIENT_MARGIN)
        self.exponents = polynomials(dim, highest + _GRADIENT_MARGIN).exponents
        self.tails = np.array([self._tails(shape, highest + 1) for shape in self.symmetries.shapes])
        self._matrices: dict[int, Floats] = {}

    def matrix(self, shape: int, degree: int) -> Floats:
        """Of at least that degree. It is made on first use: some levels have only moments."""
        if len(self._matrices.get(shape, ())) < space_size(self.dim, degree):
            self._matrices[shape] = self._expand(self.symmetries.shapes[shape], degree)
        return self._matrices[shape]

    def _values(self, offset: Floats, steps: Floats) -> Floats:
        """φ on the tensor grid of offset + steps."""
        squares = sum(np.ix_(*((entry + steps) ** 2 for entry in offset)))
        return self.profile(self.side * np.sqrt(squares))

    def _tails(self, shape: Indices, count: int) -> Floats:
        series = self._values(np.maximum(shape - 0.5, 0), chebpts1(count) / 2)
        for _ in range(self.dim):
            series = np.tensordot(series, chebyshev_transform(count), (0, 1))
        degrees = sum(np.ix_(*[np.arange(count)] * self.dim))
        squares = np.bincount(np.ravel(degrees), series.ravel() ** 2)[:count]
        return np.sqrt(np.cumsum(squares[::-1]))[::-1]

    def _expand(self, shape: Indices, degree: int) -> Floats:
        """The kernel depends on x - y alone, so one grid of its values gives all coefficients."""
        count = 3 * degree // 2 + 4
        factors = _difference_factors(count, degree)
        block = self._values(shape.astype(float), chebpts1(count))[..., None, None]
        known: Indices = np.zeros((1, 0), np.intp)
        for dim in range(1, self.dim + 1):
            exponents = polynomials(dim, degree).exponents
            same = (exponents[:, None, 1:] == known).all(axis=2)
            first, rest = exponents[:, 0], same.argmax(axis=1)
            both = np.tensordot(block, factors, (-3, 0))
            block = both[..., rest[:, None], rest, first[:, None], first]
            known = exponents
        return np.ascontiguousarray(block)


@cache
def chebyshev_transform(count: int) -> Floats:
    """Takes values at `count` Chebyshev points to the coefficients of their interpolant."""
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


@cache
def _difference_factors(count: int, degree: int) -> Floats:
    """Entry (i, a, b): the coefficient of T_a(x) T_b(y) in Lagrange polynomial i at (x - y) / 2."""
    nodes, transform = chebpts1(count), chebyshev_transform(count)
    lagrange = chebvander((nodes[:, None] - nodes) / 2, count - 1) @ transform
    leading = transform[: degree + 1]
    return np.einsum("ax,by,xyi->iab", leading, leading, lagrange, optimize=True)
