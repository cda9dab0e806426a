"""Choosing a kernel, its length scale and the nugget by maximum likelihood.

The likelihood is approximated after Vecchia, "Estimation and model identification for continuous
spatial processes". Its inverse Cholesky factor is the localized Newton basis of `linalg.local`.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial
from math import exp, inf, log, sqrt

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree, Nesting, nest
from ...geometry.footprints import nearest_earlier, ordering_keys
from ...kernels import Kernel
from ...linalg.local import LocalFunctions
from ...parallel import reduce_max, reduce_sum
from ..solver.cost_model import DENSE_POINTS

Choice = tuple[Kernel, float]  # with the nugget

NEIGHBOURS = 20  # in a conditioning set; 10 to 30 are usual, and the cost is their cube

_ROWS_PER_LEVEL = 300  # they give a level's variance to about 8 %
_LONGEST = 2.0  # in diameters: beyond it the fit hardly changes, but its matrix gets worse
# Below this conditional variance of a site, solves lose too many digits. The first figure is for a
# dense factorisation, and the second for an iteration with the FMM.
_LEAST_VARIANCE, _LEAST_TO_ITERATE = 1e-9, 1e-8
_SMOOTHINGS = (1e-9, 1e2)  # from the least variance to data that are 99 % noise
_RESOLUTION = 0.1  # of a logarithm; the fit hardly changes over 10 % of a parameter
_ROUNDS = 6  # at most, of choosing the scale and the nugget in turn
_NEAR_TIE = 0.1  # of a cost; it stands for 5 % of the error
_GOLDEN = (sqrt(5) - 1) / 2  # each step of the search shrinks its interval by this


class Likelihood:
    """Vecchia's approximation of a Gaussian process: each site depends on a few earlier ones.

    A sample of the sites from each level of the coarse-to-fine order stands in for all, so a value
    costs the same for any N. It does not depend on the number of ranks. All calls are collective.
    """

    def __init__(
        self,
        sites: ClusterTree,
        residual: Floats,
        nesting: Nesting | None = None,
        least_variance: float = _LEAST_VARIANCE,
    ) -> None:
        nesting = nesting or nest(sites)
        rows, self._weights = nesting.sample(sites, _ROWS_PER_LEVEL)
        self._sites, self._least_variance = sites, least_variance
        self._footprints = nearest_earlier(sites, NEIGHBOURS, ordering_keys(sites, nesting), rows)
        self._values = self._footprints.spread(residual, rows)
        self.scales = (nesting.spacings[-1], _LONGEST * (sites.partition.diameter or 1.0))

    @classmethod
    def without_twins(cls, sites: ClusterTree, residual: Floats, nesting: Nesting) -> "Likelihood":
        """Leave out near twins, which tell more of rounding or repeats than of the field."""
        last = nesting.last_without_twins()
        rows = nesting.members(last)
        least = _LEAST_VARIANCE if sites.size <= DENSE_POINTS else _LEAST_TO_ITERATE
        return cls(sites.subset(rows), residual[rows], nesting.up_to(last), least)

    def of_column(self, column: int) -> "Likelihood":
        alone = copy(self)
        alone._values = self._values[:, column : column + 1]
        return alone

    def cost(self, kernel: Kernel, smoothing: float) -> float:
        """Return -2/N log of the profile likelihood, or infinity if the matrix is near singular."""
        variances, logarithm, least = self._terms(kernel, smoothing)
        if least < self._least_variance:
            return inf
        # Rounding hides the order of the ranks' sums.
        return round(float(np.log(np.maximum(variances, 1e-30)).mean() - 2 * logarithm), 7)

    def variances(self, kernel: Kernel, smoothing: float) -> Floats:
        """Return each column's most likely variance, or sill."""
        return self._terms(kernel, smoothing)[0]

    def _terms(self, kernel: Kernel, smoothing: float) -> tuple[Floats, float, float]:
        """Return the sills, the mean log of the Newton diagonal, and the least variance."""
        comm, weights = self._sites.comm, self._weights
        basis = LocalFunctions.solve(self._footprints, kernel, "newton", smoothing, smoothing)
        terms = np.c_[basis.combined(self._values) ** 2, np.log(basis.diagonal)]
        means = reduce_sum(comm, weights @ terms) / reduce_sum(comm, weights.sum())
        return means[:-1], means[-1], reduce_max(comm, basis.diagonal.max(initial=0.0)) ** -2


def shared_choices(likelihoods: Sequence[Likelihood], best: Sequence[Choice]) -> list[Choice]:
    """Give each column its best choice, or another column's if that is nearly as likely.

    The choices that serve the most columns go first, so that few matrices serve them all.
    """
    costs = np.array([[own.cost(*choice) for choice in best] for own in likelihoods])
    serves = costs <= costs.diagonal()[:, None] + _NEAR_TIE
    chosen = np.full(len(best), -1)
    while (is_open := chosen < 0).any():
        favourite = serves[is_open].sum(axis=0).argmax()
        chosen[is_open & serves[:, favourite]] = favourite
    return [best[index] for index in chosen]


def most_likely(
    likelihood: Likelihood, kernels: Sequence[Kernel], keep_scale: bool, smoothing: float | None
) -> Choice:
    """Return the most likely kernel and scale, and the nugget if it is None. Collective."""

    def tuned(kernel: Kernel) -> Choice:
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
    """Minimise by golden-section search in the logarithm, to two digits; ties go to the larger."""
    at = cache(lambda position: cost(exp(position)))
    low, high = log(lowest), log(highest)
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    while high - low > _RESOLUTION:
        if at(left) < at(right) or at(right) == inf:
            high, right, left = right, left, right - _GOLDEN * (right - low)
        else:
            low, left, right = left, right, left + _GOLDEN * (high - left)
    return float(f"{exp(min((left, right), key=at)):.2g}")
