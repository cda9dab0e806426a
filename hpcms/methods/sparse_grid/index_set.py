"""The multi-indices j with j · w ≤ J, in integer arithmetic, and their combination coefficients.

See Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids": equation (3.9) for the
coefficients, and section 3.3 for the weight rules.
"""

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

_MAX_LEVEL = 255  # a multi-index stores each level in one byte
_MAX_DENOMINATOR = 1000  # a float stands for the nearest such fraction, so three decimals are exact
_MAX_COSTS = 300_000  # tables have a column for each distinct j · w, so this bounds their size

Terms = dict[int, int]  # a polynomial's coefficients by power, in Python's unbounded integers


@dataclass(frozen=True)
class IndexSet:
    """The multi-indices j ≥ 0 whose cost j · `weights` is at most `budget`."""

    weights: tuple[int, ...]
    budget: int

    @classmethod
    def of(cls, weights: Sequence[Fraction], level: Fraction) -> "IndexSet":
        """Scale w and J to integers. The level J is measured in units of the largest weight."""
        unit = lcm(*(weight.denominator for weight in weights))
        whole = tuple(int(weight * unit) for weight in weights)
        found = cls(whole, floor(level * max(whole)))
        if max(found.depths) > _MAX_LEVEL:
            raise ValueError(f"a factor would need level {max(found.depths)}: no grid is that deep")
        if found.budget + max(whole) >= 2**63:
            raise ValueError("the weights have no small common denominator: round them")
        return found

    @property
    def depths(self) -> list[int]:
        """The finest level of each factor."""
        return [self.budget // weight for weight in self.weights]

    def total(self, sizes: Sequence[Sequence[Any]] | None = None, combined: bool = False) -> Any:
        """Return Σ_j Π_i sizes[i][j_i] without listing the j. By default, return their number.

        If `combined` is true, the sum has only the j with a nonzero combination coefficient. It is
        exact for integer sizes.
        """
        terms = self._product(
            {level * weight: sizes[axis][level] if sizes else 1 for level in range(depth + 1)}
            for axis, (weight, depth) in enumerate(zip(self.weights, self.depths, strict=True))
        )
        counts = self.coefficients(np.array(list(terms))) if combined else np.ones(len(terms))
        return sum(count for count, is_in in zip(terms.values(), counts, strict=True) if is_in)

    def largest(self, sizes: Sequence[Sequence[int]]) -> int:
        """Return max_j Π_i sizes[i][j_i]."""
        best: Terms = {0: 1}
        for weight, row in zip(self.weights, sizes, strict=True):
            before, best = best, defaultdict(int)
            for cost, size in before.items():
                for reached, count in zip(range(cost, self.budget + 1, weight), row, strict=False):
                    best[reached] = max(best[reached], size * count)
        return max(best.values())

    def numbering(self, counts: Indices, combined: bool = False) -> Numbering:
        """Return a numbering of the entries that `total` counts, which must be fewer than 2^63."""
        costs, next_cost = self._costs, self._next_cost
        below = np.zeros((len(self.weights) + 1, len(costs)), np.intp)
        below[-1] = self.coefficients(costs) != 0 if combined else 1
        for axis in reversed(range(len(self.weights))):
            rows = reached = np.arange(len(costs))
            for count in counts[axis, : self.depths[axis] + 1]:
                below[axis, rows] += count * below[axis + 1, reached]
                reached = next_cost[axis, reached]
                rows, reached = rows[reached >= 0], reached[reached >= 0]
        return Numbering(counts, next_cost, below)

    def coefficients(self, costs: Array) -> Array:
        """Return the combination coefficient c_j for each cost j · w.

        c_j is Σ (-1)^|e| over the e in {0, 1}^m that keep j + e in the set. It depends only on the
        slack J - j · w: it is the sum of the coefficients of Π (1 - z^w_i) up to that power.
        """
        powers, sums = self._partial_sums
        return sums[np.searchsorted(powers, self.budget - costs, "right") - 1]

    @cached_property
    def _costs(self) -> Indices:
        """The distinct costs of the multi-indices, ascending."""
        steps = (dict.fromkeys(range(0, self.budget + 1, weight), 1) for weight in self.weights)
        return np.array(sorted(self._product(steps)), np.intp)

    @cached_property
    def _next_cost(self) -> Indices:
        """For each axis and cost, the position in `_costs` after one more level, or -1."""
        wanted = np.add.outer(self.weights, self._costs)
        positions = np.searchsorted(self._costs, wanted)
        return np.where(self._costs.take(positions, mode="clip") == wanted, positions, -1)

    @cached_property
    def _partial_sums(self) -> tuple[Array, Array]:
        terms = sorted(self._product({0: 1, weight: -1} for weight in self.weights).items())
        powers, signs = zip(*terms, strict=True)
        return np.array(powers, np.int64), np.array(list(accumulate(signs)), np.int64)

    def _product(self, polynomials: Iterable[Terms]) -> Terms:
        """Multiply the polynomials, and drop all powers above the budget."""
        product: Terms = {0: 1}
        for polynomial in polynomials:
            before, product = product, defaultdict(int)
            for power, coefficient in before.items():
                for step, multiple in polynomial.items():
                    if power + step <= self.budget:
                        product[power + step] += coefficient * multiple
            if len(product) > _MAX_COSTS:
                raise ValueError("the weights make too many different sums: round them")
        return product


def as_fraction(name: str, number: Any) -> Fraction:
    """Convert a number that is not negative, or a text such as "14/3", to a fraction."""
    with suppress(TypeError, ValueError, OverflowError, ZeroDivisionError):
        if isinstance(number, float | np.floating):
            number = Fraction(float(number)).limit_denominator(_MAX_DENOMINATOR)
        if not isinstance(number, bool) and (fraction := Fraction(number)) >= 0:
            return Fraction(int(fraction.numerator), int(fraction.denominator))
    raise ValueError(
        f"{name} must be a number from 0 up, or a fraction such as '2/3', not {number!r}"
    )


def weights_for(factors: Sequence[Factor], given: Any) -> list[Fraction]:
    """Return weights whose largest is 1, from a rule, a number for each factor, or None."""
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
    """Return the best L² order of convergence: twice the Sobolev order of the native space."""
    kernel = factor.kernel
    if not isinstance(kernel, Matern | Wendland):
        raise ValueError("a Gaussian has no order of convergence: use weights='dof', or numbers")
    order = kernel.nu if isinstance(kernel, Matern) else kernel.k + 0.5
    return 2 * as_fraction("nu", order) + factor.dimension
