"""The multipole-to-local (M2L) operators of the black-box fast multipole method.

The M2L matrix between two cubes of one level depends only on their transfer vector: the offset
between them, in sides. Symmetry reduces the 316 transfer vectors of three dimensions to 16, as in
Messner, Bramas, Coulaud and Darve, "Optimized M2L kernels for the Chebyshev interpolation based
fast multipole method".
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement, permutations, product
from math import ceil, log10, sqrt

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..arrays import Floats, Indices
from ..kernels import Profile
from .polynomials import polynomials, space_size

_MAX_OFFSET = 3  # in sides, along an axis; farther cubes interact on a coarser level
# The nearest source sets the degree. In 1, 2 and 3 dimensions, a typical one errs this much less.
_ERROR_RATIOS = (1.0, 4.0, 12.0)
_GRADIENT_MARGIN = 2  # extra degrees, because differentiating an expansion loses accuracy


@dataclass(frozen=True, eq=False)
class TransferSymmetries:
    """The reflections and swaps of axes that map each transfer vector to a canonical one.

    The code of a transfer vector has the vector's entries, plus 3, as its digits in base 7.

    Attributes
    ----------
    transfers : ndarray of shape (s, d)
        The canonical transfer vectors, whose entries are non-negative and never increase.
    transfer_of, symmetry_of : ndarray of shape (7^d,)
        For each code, the canonical vector and the symmetry; both are -1 for adjacent cubes.
    permutations, signs : ndarray of shape (2^d d!, p)
        For each symmetry, the polynomial to which it maps each polynomial, and the sign.
    """

    transfers: Indices
    transfer_of: Indices
    symmetry_of: Indices
    permutations: Indices
    signs: Floats


@cache
def symmetries(dim: int, degree: int) -> TransferSymmetries:
    exponents = polynomials(dim, degree).exponents
    number = np.zeros((degree + 1,) * dim, np.intp)
    number[tuple(exponents.T)] = np.arange(len(exponents))
    descending = combinations_with_replacement(range(_MAX_OFFSET, -1, -1), dim)
    vectors = np.array([vector for vector in descending if vector[0] > 1])
    base = 2 * _MAX_OFFSET + 1
    transfer_of, symmetry_of = np.full((2, base**dim), -1)
    orders: list[Indices] = []
    signs = []
    for axes, flips in product(permutations(range(dim)), product((1, -1), repeat=dim)):
        codes = (vectors[:, axes] * flips + _MAX_OFFSET) @ base ** np.arange(dim)[::-1]
        transfer_of[codes], symmetry_of[codes] = np.arange(len(vectors)), len(orders)
        orders.append(number[tuple(exponents[:, axes].T)])
        signs.append(np.prod(np.array(flips, float) ** exponents[:, axes], axis=1))
    return TransferSymmetries(vectors, transfer_of, symmetry_of, np.array(orders), np.array(signs))


@dataclass(frozen=True, eq=False)
class M2LOperators:
    """The M2L operators of one level, truncated to an accuracy.

    Each canonical transfer vector gets the least degree that meets the accuracy, or -1 if its
    interactions are negligible: these are the `degrees`, with `sizes` terms. Moments and local
    expansions always have the `degree` and `size` that gradients need.
    """

    expansions: "ChebyshevExpansions"
    accuracy: float
    for_gradients: bool

    @cached_property
    def _least_degrees(self) -> Indices:
        allowed = _ERROR_RATIOS[self.expansions.dim - 1] * self.accuracy
        return np.count_nonzero(self.expansions.truncation_errors > allowed, axis=1) - 1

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

    def p2p_profile(self, profile: Profile) -> Profile:
        """Return a cheaper profile, if there is one, for the distances of this level's P2P."""
        farthest = (_MAX_OFFSET + 1) * sqrt(self.expansions.dim) * self.expansions.side
        return profile.within(farthest, self.accuracy) if self.accuracy < 1 else profile

    def matrix(self, transfer: int) -> Floats:
        """Return a matrix whose leading `sizes[transfer]` rows and columns are the operator."""
        return self.expansions.matrix(transfer, self.degrees[transfer])


class ChebyshevExpansions:
    """The Chebyshev expansions of the kernel between cubes of one size.

    For the transfer vector t, entry (a, b) of the matrix is the coefficient of T_a(x) T_b(y) in
    φ(side |t + (x - y) / 2|), where x and y lie in [-1, 1]^d.

    Attributes
    ----------
    truncation_errors : ndarray
        For each canonical transfer vector and each degree, the norm of the coefficients from that
        degree on.
    """

    def __init__(self, profile: Profile, dim: int, side: float, accuracy: float) -> None:
        self.profile, self.dim, self.side = profile, dim, side
        # A bound on the degree, with a margin: in 1D a digit takes 1 / log10(3 + √8) = 1.3 degrees.
        highest = ceil(3 - 1.7 * log10(accuracy))
        self.symmetries = symmetries(dim, highest + _GRADIENT_MARGIN)
        self.exponents = polynomials(dim, highest + _GRADIENT_MARGIN).exponents
        errors = [self._errors(transfer, highest + 1) for transfer in self.symmetries.transfers]
        self.truncation_errors = np.array(errors)
        self._matrices: dict[int, Floats] = {}

    def matrix(self, transfer: int, degree: int) -> Floats:
        """Return the matrix of a canonical transfer vector, of at least the given degree.

        It is computed on first use, because some levels need only moments.
        """
        if len(self._matrices.get(transfer, ())) < space_size(self.dim, degree):
            self._matrices[transfer] = self._expand(self.symmetries.transfers[transfer], degree)
        return self._matrices[transfer]

    def _values(self, offset: Floats, steps: Floats) -> Floats:
        """Return φ on the tensor grid of offset + steps, both measured in sides."""
        squares = sum(np.ix_(*((entry + steps) ** 2 for entry in offset)))
        return self.profile(self.side * np.sqrt(squares))

    def _errors(self, transfer: Indices, count: int) -> Floats:
        """Return the truncation errors on the target cube, for the nearest possible source."""
        coefficients = self._values(np.maximum(transfer - 0.5, 0), chebpts1(count) / 2)
        for _ in range(self.dim):
            coefficients = np.tensordot(coefficients, chebyshev_transform(count), (0, 1))
        degrees = sum(np.ix_(*[np.arange(count)] * self.dim))
        squares = np.bincount(np.ravel(degrees), coefficients.ravel() ** 2)[:count]
        return np.sqrt(np.cumsum(squares[::-1]))[::-1]

    def _expand(self, transfer: Indices, degree: int) -> Floats:
        """Compute a matrix from one grid of kernel values, since φ depends on x - y alone."""
        count = 3 * degree // 2 + 4  # in x - y, convergence takes about 4/3 of the degree in x
        factors = _difference_factors(count, degree)
        block = self._values(transfer.astype(float), chebpts1(count))[..., None, None]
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
    """Return the matrix that maps values at Chebyshev points to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


@cache
def _difference_factors(count: int, degree: int) -> Floats:
    """Return the Chebyshev coefficients of the Lagrange polynomials L_i at (x - y) / 2.

    Entry (i, a, b) is the coefficient of T_a(x) T_b(y) in L_i((x - y) / 2).
    """
    nodes, transform = chebpts1(count), chebyshev_transform(count)
    lagrange = chebvander((nodes[:, None] - nodes) / 2, count - 1) @ transform
    leading = transform[: degree + 1]
    return np.einsum("ax,by,xyi->iab", leading, leading, lagrange, optimize=True)
