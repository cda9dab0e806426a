"""The probability measure of one input, with its nested nodes and its quadrature rules.

A measure is that of the standardised input u = (x − location) / scale. Its nodes and its bases live
in a coordinate t from −1 to 1, in which smooth functions of the input are nearly polynomials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Floats

MOST_NODES = 512  # along one input: its tables take up to 36 MB

_SCORES = np.linspace(-8, 8, 65)  # normal scores; beyond them lies a probability of 1e-15
_CANDIDATES = -np.cos(np.linspace(0, np.pi, 32 * MOST_NODES + 1))  # for the nodes, in t
_GAUSS = np.polynomial.legendre.leggauss(17)  # exact for the product of two tabulated pieces

# The first node lies a little beside the median. A symmetric function may vanish on all lines
# through its centre, as x·y does, and those lines would then hide that its inputs matter.
_FIRST_QUANTILE = 0.53


@dataclass(frozen=True, eq=False)
class Abscissae:
    """Points of one input in both of its coordinates."""

    t: Floats
    u: Floats

    def __getitem__(self, rows: Any) -> "Abscissae":
        return Abscissae(self.t[rows], self.u[rows])


class Measure:
    """The uniform measure on [−1, 1], and the base class of all others.

    Attributes
    ----------
    ends : ndarray
        The least and the greatest u that the bases cover.
    support : ndarray
        The same for the measure itself, which may be infinite.
    is_linear : bool
        Whether t is a linear function of u.
    """

    ends = support = np.array([-1.0, 1.0])
    is_linear = True

    def __init__(self) -> None:
        self._rules: dict[int, tuple[Abscissae, Floats]] = {}
        self._nodes: Floats = np.empty(0)

    def at(self, u: Floats) -> Abscissae:
        return Abscissae(u, u)

    def quantiles(self, shares: Floats) -> Floats:
        return 2 * shares - 1

    def nodes(self, count: int) -> Abscissae:
        """Return the first weighted Leja points.

        Each maximises the product of its distances from the earlier ones, times the root of the
        density and of 1 − t². The last factor keeps the nodes off the ends of the range.
        """
        if not len(self._nodes):
            self._nodes = self.quantiles(np.array([_FIRST_QUANTILE]))
            self._products = np.sqrt(self._density(_CANDIDATES) * (1 - _CANDIDATES**2))
            self._last = self.at(self._nodes).t[0]
        new = []
        for _ in range(len(self._nodes), count):
            self._products *= np.abs(_CANDIDATES - self._last)
            self._products /= self._products.max()
            # Of two equal peaks every machine must take the same, whatever its rounding.
            self._last = _CANDIDATES[np.argmax(self._products > 1 - 1e-10)]
            new.append(self._last)
        if new:
            self._nodes = np.append(self._nodes, self._u_of(np.array(new)))
        return self.at(self._nodes[:count])

    def masses(self, count: int) -> Floats:
        """Return about the probability that each of the first nodes stands for."""
        t = self.nodes(count).t
        masses = self._density(t) * np.sqrt(np.maximum(1 - t * t, 0))
        return masses / masses.sum()

    def breaks(self, count: int) -> Floats:
        """Return the u between which a basis on `count` nodes is a polynomial, to rounding."""
        return np.unique(np.append(self.ends, self.nodes(count).u))

    def quadrature(self, count: int) -> tuple[Abscissae, Floats]:
        """Return a rule that integrates the products of a basis on `count` nodes."""
        if count not in self._rules:
            self._rules[count] = self._rule(count)
        return self._rules[count]

    @cached_property
    def spread(self) -> float:
        """The half-width, in t, of the uniform measure that has the same variance."""
        at, weights = self.quadrature(1)
        return float(np.sqrt(3 * weights @ (at.t - weights @ at.t) ** 2))

    def _rule(self, count: int) -> tuple[Abscissae, Floats]:
        u, weights = _composite_gauss(self.breaks(count))
        return self.at(u), weights / 2

    def _u_of(self, t: Floats) -> Floats:
        return t

    def _density(self, t: Floats) -> Floats:
        return np.ones_like(t)


class Distribution(Measure):
    """A continuous SciPy distribution.

    If it is unbounded, t is its normal score Φ⁻¹(F(u)), scaled. Otherwise t is linear in u, or in
    log u if the median lies nearer to the geometric mean of the ends than to their middle.
    """

    def __init__(self, frozen: Any) -> None:
        super().__init__()
        self._frozen, self.support = frozen, np.array(frozen.support(), float)
        with np.errstate(all="ignore"):
            self._scores, self._grid = _SCORES, self._at_scores(_SCORES)
            self._is_bounded = bool(np.isfinite(self.support).all())
            if not self._is_bounded:
                self._keep_resolved_scores()
        if not (len(self._grid) and np.isfinite(self._grid).all() and np.ptp(self._grid) > 0):
            raise ValueError("its distribution has invalid parameters, or no spread")
        self.ends = self._grid[[0, -1]]
        self._forward, self._backward = self._coordinate()
        self._low, self._high = self._forward(self.ends)
        middle = self.at(np.array([0.75, 0.25]) @ self.ends[:, None]).t[0]
        self.is_linear = bool(abs(middle + 0.5) < 1e-9)

    def at(self, u: Floats) -> Abscissae:
        return Abscissae(2 * (self._forward(u) - self._low) / (self._high - self._low) - 1, u)

    def quantiles(self, shares: Floats) -> Floats:
        return np.clip(self._frozen.ppf(shares), *self.ends)

    def breaks(self, count: int) -> Floats:
        cuts = np.linspace(-1, 1, 17)[1:-1]  # keeps rounding errors in scale with the density
        finer = self._u_of(cuts) if self.is_linear or self._is_bounded else self._grid
        return np.union1d(super().breaks(count), finer)

    def _rule(self, count: int) -> tuple[Abscissae, Floats]:
        """Integrate over the normal score, in which even a singular density is smooth."""
        nodes = self._scores_of(self.nodes(count).u).clip(*self._scores[[0, -1]])
        scores, weights = _composite_gauss(np.union1d(self._scores, nodes))
        weights *= np.exp(-(scores**2) / 2)
        return self.at(np.clip(self._at_scores(scores), *self.ends)), weights / weights.sum()

    def _keep_resolved_scores(self) -> None:
        """Cut the tails where SciPy's quantiles and probabilities no longer invert each other."""
        is_lost = ~(np.abs(self._scores_of(self._grid) - _SCORES) < 0.01)
        start = 1 + np.flatnonzero(is_lost & (_SCORES < 0)).max(initial=-1)
        stop = np.flatnonzero(is_lost & (_SCORES > 0)).min(initial=len(_SCORES))
        self._scores, self._grid = _SCORES[start:stop], self._grid[start:stop]
        # Nodes must differ, which takes finer quantiles than the tails' small weights do.
        probes = self._scores + 1e-3 * np.sign(-self._scores)
        is_coarse = ~(np.abs(self._scores_of(self._at_scores(probes)) - probes) < 1e-6)
        self._node_range = (
            probes[is_coarse & (probes < -3)].max(initial=-np.inf),
            probes[is_coarse & (probes > 3)].min(initial=np.inf),
        )

    def _coordinate(self) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        if not self._is_bounded:
            return self._scores_of, self._at_scores
        median, (low, high) = self._frozen.ppf(0.5), self.support
        if low > 0 and abs(median - np.sqrt(low * high)) < abs(median - (low + high) / 2):
            return np.log, np.exp
        return np.asarray, np.asarray

    def _u_of(self, t: Floats) -> Floats:
        return self._backward(self._low + (t + 1) / 2 * (self._high - self._low))

    def _density(self, t: Floats) -> Floats:
        if not self._is_bounded:
            scores, (low, high) = (
                self._low + (t + 1) / 2 * (self._high - self._low),
                self._node_range,
            )
            return np.exp(-(scores**2) / 2) * ((low < scores) & (scores < high))
        u = self._u_of(t)
        with np.errstate(all="ignore"):
            density = self._frozen.pdf(u) * (u if self._forward is np.log else 1)
        return np.nan_to_num(density, posinf=0)

    def _at_scores(self, scores: Floats) -> Floats:
        u, is_low = np.empty_like(scores), scores < 0
        u[is_low] = self._frozen.ppf(ndtr(scores[is_low]))
        u[~is_low] = self._frozen.isf(ndtr(-scores[~is_low]))
        return u

    def _scores_of(self, u: Floats) -> Floats:
        below = self._frozen.cdf(u)
        return np.where(below < 0.5, ndtri(below), -ndtri(self._frozen.sf(u)))


@cache
def uniform() -> Measure:
    return Measure()


def _composite_gauss(breaks: Floats) -> tuple[Floats, Floats]:
    halves = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + halves * (1 + _GAUSS[0])).ravel(), (halves * _GAUSS[1]).ravel()
