"""The Newton bases among which each input chooses.

Function l of a Newton basis is 1 at node l and 0 at all earlier nodes, so its coefficient is a
hierarchical surplus. Function 0 is the constant, which every grid therefore reproduces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from ...arrays import Floats
from ...kernels import Gaussian, Kernel, Matern
from .measures import MOST_NODES, Abscissae, Measure

_LEAST_PIVOT = 1e-11  # of a kernel matrix: a smaller one leaves its function under five digits
_LARGEST_GAIN = 1e4  # by which a denominator may vary over the range, and so magnify errors
_LARGEST_VALUE = 1e30  # beyond which a function is of no use, and its square might overflow

Functions = Callable[[Abscissae], Floats]  # gives one column for each function, in any scale


@dataclass(frozen=True)
class Polynomials:
    """Polynomials in the coordinate t, or in the input u itself."""

    variable: str = "t"
    smoothness = np.inf

    def __str__(self) -> str:
        return {"t": "polynomials", "u": "polynomials in x"}[self.variable]

    def functions(self, nodes: Abscissae, spread: float) -> Functions:
        known = getattr(nodes, self.variable)
        unit = 2 if self.variable == "t" else 1 / np.ptp(known[:3])
        return lambda at: _cumulated(unit * (getattr(at, self.variable)[:, None] - known[:-1]))


@dataclass(frozen=True)
class Rationals:
    """Function l is a polynomial over ((1 + linear·t) √(1 + quadratic·t²))^l, for a pole nearby.

    The nodes suit polynomials, so the power stops rising before it makes interpolation unstable.
    """

    linear: float
    quadratic: float
    smoothness = np.inf

    def __str__(self) -> str:
        return "rational functions"

    def functions(self, nodes: Abscissae, spread: float) -> Functions:
        def denominator(t: Floats) -> Floats:
            return (1 + self.linear * t) * np.sqrt(1 + self.quadratic * t * t)

        powers = int(np.log(_LARGEST_GAIN) / np.ptp(np.log(denominator(np.arange(-1.0, 2)))))

        def evaluate(at: Abscissae) -> Floats:
            factors: Floats = 2.0 * (at.t[:, None] - nodes.t[:-1])
            factors[:, :powers] /= denominator(at.t)[:, None]
            return _cumulated(factors)

        return evaluate


@dataclass(frozen=True)
class Translates:
    """The constant, and the translates of a kernel whose length scale is in half-widths."""

    kernel: Kernel

    def __str__(self) -> str:
        return f"Matern {self.smoothness:g}" if np.isfinite(self.smoothness) else "Gaussian"

    @property
    def smoothness(self) -> float:
        return getattr(self.kernel, "nu", np.inf)

    def functions(self, nodes: Abscissae, spread: float) -> Functions:
        first, others = nodes.t[0], nodes.t[1:]

        def kernel(offsets: Floats) -> Floats:
            return self.kernel(np.abs(offsets) / spread, 1)

        def anchored(t: Floats) -> Floats:
            """Return the covariances of the differences from the value at the first node."""
            t = t[:, None]
            return kernel(t - others) - kernel(t - first) + (1.0 - kernel(others - first))

        cholesky, failure = lapack.dpotrf(anchored(others), lower=True)
        pivots = cholesky.diagonal()[: failure - 1 if failure else None] ** 2
        count = np.argmin(np.append(pivots > _LEAST_PIVOT, False))
        cholesky, others = cholesky[:count, :count], others[:count]

        def evaluate(at: Abscissae) -> Floats:
            solved = solve_triangular(cholesky, anchored(at.t).T, lower=True, check_finite=False)
            return np.column_stack([np.ones(len(at.t)), solved.T])

        return evaluate


Family = Polynomials | Rationals | Translates

FAMILIES: list[Family] = [
    Polynomials(),
    *(Rationals(side * near, 0) for near in (0.1, 0.2, 0.35, 0.55) for side in (1, -1)),
    *(Rationals(0, curvature) for curvature in (-0.3, -0.1, 0.1, 0.3, 1, 3)),
    *(Translates(Gaussian(scale)) for scale in (0.3, 0.45, 0.7, 1.0, 1.5)),
    *(Translates(Matern(nu, scale)) for nu, scale in [(4.5, 0.7), (4.5, 2), (2.5, 1), (2.5, 3)]),
    *(Translates(Matern(nu, scale)) for nu, scale in [(1.5, 1), (1.5, 4), (0.5, 1), (0.5, 8)]),
]
_ROUGHEST = FAMILIES[-1]


def families_for(measure: Measure) -> list[Family]:
    return FAMILIES if measure.is_linear else [*FAMILIES, Polynomials("u")]


class NewtonBasis:
    """A family's Newton basis on a measure's first nodes.

    Attributes
    ----------
    size : int
        The number of functions that rounding leaves usable, which may be below `count`.
    at_nodes : ndarray
        The functions' values at the nodes, which form a unit lower triangular matrix.
    inverse : ndarray
        That matrix's inverse, which turns values into surpluses.
    """

    def __init__(self, family: Family, measure: Measure, count: int) -> None:
        self.family, self.measure, self._count = family, measure, count
        nodes = measure.nodes(count)
        self._functions = family.functions(nodes, measure.spread)
        with np.errstate(all="ignore"):
            self._diagonal = (at_nodes := self._functions(nodes)).diagonal()
            at_nodes = np.tril(at_nodes[: len(self._diagonal)]) / self._diagonal
            inverse = lapack.dtrtri(at_nodes, lower=True)[0]
            peaks = np.abs(self(measure.at(measure.ends))).max(axis=0)
            is_usable = np.maximum(peaks, np.abs(at_nodes).max(axis=0)) < _LARGEST_VALUE
        self.size = size = int(np.argmin(np.append(is_usable, False)))
        self.at_nodes = np.ascontiguousarray(at_nodes[:size, :size])
        self.inverse = np.ascontiguousarray(inverse[:size, :size])

    def __call__(self, at: Abscissae) -> Floats:
        return self._functions(at) / self._diagonal

    @cached_property
    def norms(self) -> Floats:
        """The functions' L² norms."""
        return np.linalg.norm(self.weighted_samples(), axis=0)

    @cached_property
    def gram_factor(self) -> Floats:
        """The upper triangular R for which the functions are ψ R, with orthonormal ψ and ψ₀ = 1."""
        factor = qr(self.weighted_samples(), mode="r", check_finite=False)[0][: self.size]
        return np.where(factor.diagonal() < 0, -1, 1)[:, None] * factor

    def weighted_samples(self) -> Floats:
        points, weights = self.measure.quadrature(self._count)
        with np.errstate(all="ignore"):
            return np.sqrt(weights)[:, None] * self(points)[:, : self.size]


def basis_of(family: Family, measure: Measure, count: int) -> NewtonBasis:
    """Return a family's basis on at least `count` nodes, if the family has as many."""
    return _cached(family, measure, min(MOST_NODES, 1 << max(4, (int(count) - 1).bit_length())))


def usable_basis(family: Family, measure: Measure, count: int) -> NewtonBasis:
    """Return `basis_of`, or else that of the nearest family that does have `count` functions."""
    nearest = Polynomials() if np.isinf(family.smoothness) else _ROUGHEST
    bases = (basis_of(each, measure, count) for each in (family, nearest, _ROUGHEST))
    return next(basis for basis in bases if basis.size >= count)


_cached = lru_cache(2048)(NewtonBasis)


def _cumulated(factors: Floats) -> Floats:
    return np.column_stack([np.ones(len(factors)), factors]).cumprod(axis=1)
