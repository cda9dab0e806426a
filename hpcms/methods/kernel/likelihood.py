"""Choosing a kernel, its length scale and the smoothing by maximum likelihood."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import exp, inf, log, sqrt

import numpy as np

from ...arrays import Floats, scramble, sum_by
from ...geometry import ClusterTree, nest
from ...geometry.footprints import nearest_earlier, turns_of
from ...kernels import Kernel
from ...linalg.local import LocalFunctions
from ...parallel import reduce_max, reduce_sum

_NEIGHBOURS = 20
_ROWS_PER_LEVEL = 300
_LONGEST = 2.0  # in diameters: beyond it the fit hardly changes, but its matrix gets worse
# Of a site's value, given the earlier ones. Below it, solves lose too many digits.
_LEAST_VARIANCE = 1e-9
_SMOOTHINGS = (1e-9, 1e2)
_RESOLUTION = 0.1  # of a logarithm
_ROUNDS = 6  # of choosing the scale and the smoothing in turn
_GOLDEN = (sqrt(5) - 1) / 2


class Likelihood:
    """That of a Gaussian process in which each site depends only on its Newton footprint.

    A sample of the sites from each level of the coarse-to-fine order stands in for all, so a value
    costs the same for any N. It does not depend on the number of ranks. All calls are collective.
    """

    def __init__(self, sites: ClusterTree, residual: Floats) -> None:
        nesting = nest(sites)
        newborn = np.diff(nesting.sizes, prepend=0)
        chances = np.minimum(1, _ROWS_PER_LEVEL / newborn)[nesting.births]
        rows = np.flatnonzero(scramble(sites.numbers) / 2.0**64 <= chances)
        self._sites, self._weights = sites, 1 / chances[rows]
        self._footprints = nearest_earlier(sites, _NEIGHBOURS, turns_of(sites, nesting), rows)
        self._values = self._footprints.spread(residual, rows)
        self.scales = (nesting.spacings[-1], _LONGEST * (sites.partition.diameter or 1.0))

    def cost(self, kernel: Kernel, smoothing: float) -> float:
        """-2/N log of the likelihood, at each column's best variance. Infinite if near singular."""
        comm, weights = self._sites.comm, self._weights
        basis = LocalFunctions.solve(self._footprints, kernel, "newton", smoothing, smoothing)
        if reduce_max(comm, basis.diagonal.max(initial=0.0)) > _LEAST_VARIANCE**-0.5:
            return inf
        owners = np.arange(len(weights)).repeat(np.diff(basis.starts))
        innovations = sum_by(owners, basis.values[:, None] * self._values, len(weights))
        sums = reduce_sum(comm, weights @ np.c_[innovations**2, np.log(basis.diagonal)])
        *variances, logarithm = sums / reduce_sum(comm, weights.sum())
        # Rounding hides the order of the ranks' sums.
        return round(float(np.log(np.maximum(variances, 1e-30)).mean() - 2 * logarithm), 7)


def most_likely(
    likelihood: Likelihood, kernels: Sequence[Kernel], keep_scale: bool, smoothing: float | None
) -> tuple[Kernel, float]:
    """The best of the kernels, at its best scale, and the best smoothing for None. Collective."""

    def tuned(kernel: Kernel) -> tuple[Kernel, float]:
        ridge = 1e-2 if smoothing is None else smoothing
        for _ in range(_ROUNDS if smoothing is None and not keep_scale else 1):
            before = ridge
            if not keep_scale:
                kernel = _best_scale(likelihood, kernel, ridge)
            if smoothing is None:
                ridge = _minimum(partial(likelihood.cost, kernel), *_SMOOTHINGS)
            if abs(ridge - before) <= _RESOLUTION * before:
                break
        return kernel, ridge

    return min(map(tuned, kernels), key=lambda choice: likelihood.cost(*choice))


def _best_scale(likelihood: Likelihood, kernel: Kernel, smoothing: float) -> Kernel:
    def cost(scale: float) -> float:
        return likelihood.cost(kernel._at_scale(scale), smoothing)

    scale = _minimum(cost, *likelihood.scales)
    while cost(scale) == inf:  # as rounding it may have made it
        scale = float(f"{0.8 * scale:.2g}")
    return kernel._at_scale(scale)


def _minimum(cost: Callable[[float], float], lowest: float, highest: float) -> float:
    """By golden sections of the logarithm, to two digits. Equal finite costs favour the larger."""
    at = cache(lambda position: cost(exp(position)))
    low, high = log(lowest), log(highest)
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    while high - low > _RESOLUTION:
        if at(left) < at(right) or at(right) == inf:
            high, right, left = right, left, right - _GOLDEN * (right - low)
        else:
            low, left, right = left, right, left + _GOLDEN * (high - left)
    return float(f"{exp(min((left, right), key=at)):.2g}")
