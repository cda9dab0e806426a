"""Which repeated rows and near twins are measurements of the noise. All functions are collective.

Rows may be copies of one another but for rounding, and twins may be one station with jittered
coordinates. The likelihood of the distinct sites tells which, as it has its own view of the nugget.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...geometry import Nesting
from ...geometry.repeats import Scatter
from ...parallel import reduce_sum
from ..samples import Samples
from .estimation import contradicts_scatter
from .likelihood import Survey
from .lumping import lumped
from .scoring import Given

_COPIES = 100.0  # rows whose variance is so many times below the sites' nugget are no measurements
# Twins for each site. Fewer may be a random cloud's close pairs, across which the field varies.
_FEWEST_TWINS = 0.5


def with_true_replicates(survey: Survey, every: Samples, nesting: Nesting, given: Given) -> Survey:
    """Return the survey with the scatter of measurements, given all detrended sites."""
    if given.smoothing is not None or given.nugget is not None:
        return survey
    if scatter := survey.scatter:
        are_copies = contradicts_scatter(survey, given, _COPIES)
        survey = replace(survey, scatter=replace(scatter, freedom=scatter.freedom * ~are_copies))
    if every.covariates is None and every.sites.size >= survey.samples.sites.size * (
        1 + _FEWEST_TWINS
    ):
        merged = _with_twins(survey, every, nesting)
        if not contradicts_scatter(merged, given, 0.0).any():
            return merged
    return survey


def _with_twins(survey: Survey, every: Samples, nesting: Nesting) -> Survey:
    """Return the survey in which each site's twins count as its repeated rows."""
    comm, values, weights = every.comm, every.values, every.all_weights[:, None]
    rows, width = nesting.members(nesting.last_without_twins()), values.shape[1]
    table = np.c_[np.ones(len(values)), weights, weights * values, weights * values**2]
    counts, totals, sums, squares = np.hsplit(
        lumped(every.sites, rows, table)[1], [1, 2, 2 + width]
    )
    within: Floats = squares - sums**2 / totals
    differs = within > 1e-12 * squares  # the rest is rounding
    norms = survey.units * np.sqrt(reduce_sum(comm, (within * differs).sum(axis=0)))
    freedom = reduce_sum(comm, ((counts - 1) * differs).sum(axis=0)).astype(np.intp)
    if repeated := survey.scatter:
        norms = np.hypot(norms, repeated.norms * (repeated.freedom > 0))
        freedom = freedom + repeated.freedom
    scatter = Scatter(norms, freedom, np.zeros((0, 0)), np.zeros((0, width)), 0.0)
    means = Samples(survey.samples.sites, sums / totals, totals[:, 0] / survey.typical_weight)
    return replace(survey, samples=means, scatter=scatter)
