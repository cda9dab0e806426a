"""The restricted likelihood (REML) of a Gaussian process with a trend, at a cost independent of N.

It is approximated after Vecchia, "Estimation and model identification for continuous spatial
processes": each site is conditioned on a few that come earlier, from coarse to fine.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import Nesting
from ...geometry.footprints import nearest_earlier, ordering_keys
from ...geometry.repeats import Scatter
from ...kernels import Kernel
from ...parallel import Comm, reduce_min, reduce_sum
from ..samples import Samples
from ..solver.cost_model import DENSE_POINTS
from .conditioning import ConditioningSets
from .drift import Drift

NEIGHBOURS = 20  # in a conditioning set; 10 to 30 are usual, and the cost is their cube
ROWS_PER_LEVEL = 1000  # they give a level's variance to 4.5 %

# Below this conditional variance of a site, solves lose too many digits. The first figure is for a
# dense factorisation, and the second for an iteration with the FMM.
_LEAST_VARIANCE, _LEAST_TO_ITERATE = 1e-9, 1e-8
LEAST_SILL = 1e-28  # over the values' squared spread; a smaller one is rounding


class Covariance(NamedTuple):
    """A covariance model but for its sill.

    `smoothing` is the nugget over the sill, at the weight 1. Points are multiplied by the `metric`.
    """

    kernel: Kernel
    smoothing: float
    metric: Floats | None = None


@dataclass(frozen=True, eq=False)
class Survey:
    """The data from which a covariance is estimated, in units that keep all numbers near 1.

    Attributes
    ----------
    samples : Samples
        The sites without near twins, which tell more of rounding or copies than of the field. The
        values are detrended and over their `units`, and the weights are over the `typical_weight`.
    scatter : Scatter or None
        That of repeated rows, in the caller's units.
    least_variance : float
        The conditional variance that a covariance must leave each site, to be solved for.
    """

    samples: Samples
    nesting: Nesting
    drift: Drift
    scatter: Scatter | None
    units: Floats
    typical_weight: float
    least_variance: float

    @classmethod
    def of(
        cls,
        detrended: Samples,
        nesting: Nesting,
        drift: Drift,
        scatter: Scatter | None,
        units: Floats,
        typical_weight: float,
    ) -> "Survey":
        """Return the survey of samples whose values are detrended. Collective."""
        least = _LEAST_VARIANCE if detrended.sites.size <= DENSE_POINTS else _LEAST_TO_ITERATE
        last = nesting.last_without_twins()
        samples = detrended.subset(nesting.members(last))
        samples = replace(samples, weights=samples.all_weights / typical_weight)
        return cls(samples, nesting.up_to(last), drift, scatter, units, typical_weight, least)

    @cached_property
    def table(self) -> Floats:
        """The regressors at the sites, followed by the values."""
        samples = self.samples
        return np.c_[
            self.drift.regressors(samples.sites.points, samples.covariates), samples.values
        ]


class Terms(NamedTuple):
    """The likelihood of one covariance, for each of m columns.

    Attributes
    ----------
    deviances : (m,) array
        -2 times the logarithm of the likelihood, up to a constant. They are infinite if the matrix
        is too near to singular.
    errors, variances : (n, m) and (n,) arrays
        The innovations of this rank's sites, and their variances over the sill.
    coefficients, information : (p, m) and (p, p) arrays
        The generalised least-squares estimate of the trend, and its precision times the sill.
    """

    deviances: Floats
    sills: Floats
    errors: Floats
    variances: Floats
    coefficients: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of a sample of the sites from each nested level. All calls are collective.

    A large survey has nearly all its sites on the finest levels. Here every level counts alike, so
    that the model also suits the distances across gaps. It does not depend on the number of ranks.

    Attributes
    ----------
    count : int
        The number of terms on all ranks.
    columns : array of int
        The survey's columns whose values end each row of `table` and of the `sets`.
    multiplicities : (n,) array
        How many sites of its level each term stands for.
    """

    survey: Survey
    sets: ConditioningSets
    table: Floats
    weights: Floats
    multiplicities: Floats
    count: int
    columns: Indices

    @classmethod
    def of(cls, survey: Survey, rows_per_level: int = ROWS_PER_LEVEL) -> "Likelihood":
        sites, weights = survey.samples.sites, survey.samples.all_weights
        rows, multiplicities = survey.nesting.sample(sites, rows_per_level)
        keys = ordering_keys(sites, survey.nesting)
        found = nearest_earlier(sites, NEIGHBOURS, keys, rows)
        # One order of the members gives the same rounding on any number of ranks.
        owners = np.arange(len(rows)).repeat(np.diff(found.starts))
        found = replace(found, members=found.members[np.lexsort([found.of_members(keys), owners])])
        sets, count = ConditioningSets.of(found, weights, survey.table), len(rows)
        return cls(
            survey, sets, survey.table[rows], weights[rows], multiplicities,
            reduce_sum(sites.comm, count), np.arange(len(survey.units)),
        )  # fmt: skip

    @property
    def comm(self) -> Comm:
        return self.survey.samples.comm

    def of_column(self, column: int) -> "Likelihood":
        size = self.survey.drift.size
        kept = [*range(size), size + column]
        own = self.sets.with_columns(kept), self.table.take(kept, axis=1)
        return replace(self, sets=own[0], table=own[1], columns=self.columns[[column]])

    def repeats(self, smoothing: float) -> Floats:
        """Return each column's number of terms from repeated rows, at most one for each other."""
        scatter = self.survey.scatter
        if not (scatter and smoothing):
            return np.zeros(len(self.columns))
        return np.minimum(scatter.freedom[self.columns], self.count).astype(float)

    def freedom(self, smoothing: float) -> Floats:
        """Return each column's number of terms, less that of the trend's coefficients."""
        return self.count + self.repeats(smoothing) - self.survey.drift.size

    def terms(self, covariance: Covariance, sills: Floats | None = None) -> Terms:
        """Evaluate the likelihood, with the most likely sills unless they are given."""
        size, smoothing = self.survey.drift.size, covariance.smoothing
        predicted, variances = self.sets.kriged(*covariance)
        variances = np.maximum(variances + smoothing / self.weights, 1e-16)
        innovations = self.table - predicted
        regressors = innovations[:, :size]
        products = reduce_sum(self.comm, (regressors.T / variances) @ innovations)
        information, crossed = products[:, :size], products[:, size:]
        within, within_crossed, within_squares = self._scatter(smoothing)
        # A rare kind of site may be absent from the sample, and its covariate with it.
        information = information + within + 1e-12 * np.eye(size)
        coefficients = np.linalg.solve(information, crossed + within_crossed)
        errors = innovations[:, size:] - regressors @ coefficients
        *sums, logarithm = reduce_sum(
            self.comm, np.append((1 / variances) @ errors**2, np.log(variances).sum())
        )
        explained = (coefficients * (2 * within_crossed - within @ coefficients)).sum(axis=0)
        squares = sums + np.maximum(within_squares - explained, 0)

        freedom = np.maximum(self.freedom(smoothing), 0)
        if sills is None:
            sills = np.maximum(squares / np.maximum(freedom, 1), LEAST_SILL)
        deviances = freedom * np.log(sills) + squares / sills + logarithm
        deviances += self.repeats(smoothing) * np.log(smoothing or 1.0)
        deviances += np.linalg.slogdet(information)[1]
        if reduce_min(self.comm, variances.min(initial=inf)) < self.survey.least_variance:
            deviances[:] = inf
        return Terms(deviances, sills, errors, variances, coefficients, information)

    def _scatter(self, smoothing: float) -> tuple[Floats, Floats, Floats]:
        """Return the repeated rows' share of the regressors' and the values' sums of products."""
        survey, size, width = self.survey, self.survey.drift.size, len(self.columns)
        if not (repeats := self.repeats(smoothing)).any():
            return np.zeros((size, size)), np.zeros((size, width)), np.zeros(width)
        assert survey.scatter
        scatter, units = survey.scatter.only(self.columns), survey.units[self.columns]
        own, crossed = survey.drift.scatter_of(scatter)
        factors = repeats / np.maximum(scatter.freedom, 1) / (smoothing * survey.typical_weight)
        least = factors[repeats > 0].min()
        return least * own, least * crossed / units, factors * (scatter.norms / units) ** 2
