"""The multi-indices j with j · w ≤ J, in whole numbers, and their combination coefficients."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from math import floor, lcm
from typing import Any

import numpy as np

from ..._native.indices import Numbering
from ...arrays import Array, Indices
from ...kernels import Matern, Wendland
from .factor import Factor

RULES = ("accuracy", "dof", "cost-benefit")

_DEEPEST = 255  # an index is a byte
_DENOMINATOR = 1000  # a float stands for the nearest fraction with at most this
_MOST_COSTS = 300_000

# The coefficients of a polynomial by power, in Python's unbounded integers.
Terms = dict[int, int]


@dataclass(frozen=True)
class IndexSet:
    """The j ≥ 0 whose cost j · weights is within the budget."""

    weights: tuple[int, ...]
    budget: int

    @classmethod
    def of(cls, weights: Sequence[Fraction], level: Fraction) -> "IndexSet":
        """The largest weight counts as 1."""
        unit = lcm(*(weight.denominator for weight in weights))
        whole = tuple(int(weight * unit) for weight in weights)
        found = cls(whole, floor(level * max(whole)))
        if max(found.depths) > _DEEPEST:
            raise ValueError(f"a factor would need level {max(found.depths)}: no grid is that deep")
        if found.budget + max(whole) >= 2**63:
            raise ValueError("the weights have no small common denominator: round them")
        return found

    @property
    def depths(self) -> list[int]:
        """Each factor's last level."""
        return [self.budget // weight for weight in self.weights]

    def total(self, sizes: Sequence[Sequence[int]] | None = None, combined: bool = False) -> int:
        """Σ_j Π_i sizes[i][j_i], by default their number, without listing them.

        If `combined`, only those j count whose combination coefficient is not zero.
        """
        terms = self._product(
            {level * weight: sizes[axis][level] if sizes else 1 for level in range(depth + 1)}
            for axis, (weight, depth) in enumerate(zip(self.weights, self.depths, strict=True))
        )
        counts = self.coefficients(np.array(list(terms))) if combined else np.ones(len(terms))
        return sum(count for count, is_in in zip(terms.values(), counts, strict=True) if is_in)

    def sum_of_products(self, rows: Sequence[Sequence[float]]) -> float:
        """Return Σ_j Π_i rows[i][j_i], in floating point."""
        costs, dearer = self._costs, self._dearer
        below = np.append(np.ones(len(costs)), 0)  # the last stands for costs over the budget
        for axis, row in enumerate(rows):
            reached = [np.append(np.arange(len(costs)), -1)]
            step = np.append(dearer[axis], -1)
            for _ in row[1:]:
                reached.append(step[reached[-1]])
            below = np.array(row) @ below[np.array(reached)]
        return float(below[0])

    def largest(self, sizes: Sequence[Sequence[int]]) -> int:
        """The greatest of those products."""
        best: Terms = {0: 1}
        for weight, row in zip(self.weights, sizes, strict=True):
            before, best = best, defaultdict(int)
            for cost, size in before.items():
                for reached, count in zip(range(cost, self.budget + 1, weight), row, strict=False):
                    best[reached] = max(best[reached], size * count)
        return max(best.values())

    def numbering(self, counts: Indices, combined: bool = False) -> Numbering:
        """Of the entries that `total` counts, which must be fewer than 2^63."""
        costs, dearer = self._costs, self._dearer
        below = np.zeros((len(self.weights) + 1, len(costs)), np.intp)
        below[-1] = self.coefficients(costs) != 0 if combined else 1
        for axis in reversed(range(len(self.weights))):
            rows = reached = np.arange(len(costs))
            for count in counts[axis, : self.depths[axis] + 1]:
                below[axis, rows] += count * below[axis + 1, reached]
                reached = dearer[axis, reached]
                rows, reached = rows[reached >= 0], reached[reached >= 0]
        return Numbering(counts, dearer, below)

    def coefficients(self, costs: Array) -> Array:
        """Σ (-1)^|e| over the e in {0, 1}^m that keep j + e in the set.

        That sums the coefficients of Π (1 - z^w_i) up to the power that j leaves of the budget.
        """
        powers, sums = self._partial_sums
        return sums[np.searchsorted(powers, self.budget - costs, "right") - 1]

    @cached_property
    def _costs(self) -> Indices:
        """All that an index can have, ascending."""
        steps = (dict.fromkeys(range(0, self.budget + 1, weight), 1) for weight in self.weights)
        return np.array(sorted(self._product(steps)), np.intp)

    @cached_property
    def _dearer(self) -> Indices:
        """For each axis and each of those costs, the place of that after one more level, or -1."""
        return np.array([_places_of(self._costs + weight, self._costs) for weight in self.weights])

    @cached_property
    def _partial_sums(self) -> tuple[Array, Array]:
        terms = sorted(self._product({0: 1, weight: -1} for weight in self.weights).items())
        powers, signs = zip(*terms, strict=True)
        return np.array(powers, np.int64), np.array(list(accumulate(signs)), np.int64)

    def _product(self, polynomials: Iterable[Terms]) -> Terms:
        """Up to the power of the budget."""
        product: Terms = {0: 1}
        for polynomial in polynomials:
            before, product = product, defaultdict(int)
            for power, coefficient in before.items():
                for step, multiple in polynomial.items():
                    if power + step <= self.budget:
                        product[power + step] += coefficient * multiple
            if len(product) > _MOST_COSTS:
                raise ValueError("the weights make too many different sums: round them")
        return product


def _places_of(wanted: Indices, among: Indices) -> Indices:
    """Or -1."""
    places = np.searchsorted(among, wanted)
    return np.where(among.take(places, mode="clip") == wanted, places, -1)


def as_fraction(name: str, number: Any) -> Fraction:
    """From a number that is not negative, or from text such as "14/3"."""
    with suppress(TypeError, ValueError, OverflowError, ZeroDivisionError):
        if isinstance(number, float | np.floating):
            number = Fraction(float(number)).limit_denominator(_DENOMINATOR)
        if not isinstance(number, bool) and (fraction := Fraction(number)) >= 0:
            return Fraction(int(fraction.numerator), int(fraction.denominator))
    raise ValueError(
        f"{name} must be a number from 0 up, or a fraction such as '2/3', not {number!r}"
    )


def weights_for(factors: Sequence[Factor], given: Any) -> list[Fraction]:
    """From None for equal ones, a rule, or a number for each factor. The largest becomes 1."""
    if given is None:
        weights = [Fraction(1)] * len(factors)
    elif isinstance(given, str) and given in RULES:
        weights = [
            Fraction(factor.dimension * (given != "accuracy"))
            + (_best_order(factor) if given != "dof" else 0)
            for factor in factors
        ]
    elif isinstance(given, Iterable) and not isinstance(given, str):
        weights = [as_fraction("a weight", weight) for weight in given]
    else:
        raise ValueError(f"weights must be numbers or one of {', '.join(RULES)}, not {given!r}")
    if len(weights) != len(factors) or not all(weights):
        raise ValueError(f"weights must be a positive number for each of {len(factors)} factors")
    return [weight / max(weights) for weight in weights]


def _best_order(factor: Factor) -> Fraction:
    """Of convergence in L²: twice the order of the kernel's Sobolev space."""
    kernel = factor.kernel
    if not isinstance(kernel, Matern | Wendland):
        raise ValueError("a Gaussian has no order of convergence: use weights='dof', or numbers")
    order = kernel.nu if isinstance(kernel, Matern) else kernel.k + 0.5
    return 2 * as_fraction("nu", order) + factor.dimension
