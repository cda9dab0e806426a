"""Kriging variances and leave-one-out residuals. All calls are collective.

The residuals follow Rippa, "An algorithm for selecting a good value for the parameter c in radial
basis function interpolation".
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._native import sums
from ..._native.nearest import nearest
from ...arrays import Floats, Indices, unpermute
from ...geometry import BoxTree, ClusterTree, Nesting, nest
from ...geometry.footprints import nearest_others, nearest_to
from ...linalg.dense_cholesky import DenseCholesky
from ...linalg.local import LocalFunctions, usual_neighbours
from ...linalg.sources import Sum
from ...parallel import allgather_rows, collectively, in_batches, reduce_max, reduce_sum
from ..expansion import Expansion
from ..fitted import Group
from ..layout import Layout
from .conditioning import ConditioningSets, Layer, across_scales
from .drift import Drift
from .likelihood import Likelihood, Survey
from .lumping import lumped_layers, resolved_rows
from .process import Process

AMPLE_NEIGHBOURS = 100  # for the command line: well beyond what screening needs for rough kernels

# A dense factor serves up to this many sites, unless the queries would take more operations with it
# than the second figure. Up to the third, it is the cheaper way for any number of queries.
_MOST_DENSE, _MOST_OPERATIONS, _ALWAYS_DENSE = 8000, 2e11, 700
_MEMBERS_PER_ROUND = 2**21  # of conditioning sets, which then take about 200 MB
_MOST_PER_SOLVE = 1024  # queries; wide enough for BLAS
# A site is kept if its innovation exceeds this part of its cell's noise, and is otherwise lumped.
_LUMPING_RATIO = 0.02
_SLIGHT_NOISE = 3.0  # from this ratio on at all sites, the nearest neighbours screen the others


def coefficients_at(sites: ClusterTree, level: Sum) -> tuple[Indices, Floats]:
    """Return the rows of the sites that are the level's centres, and their coefficients."""
    # A stored level has been sorted anew, so its order need not be that of the sites.
    centres, coefficients = level.own_terms()
    rows, _ = nearest(centres, sites.local, 0.0, False)
    order = np.argsort(rows)
    return rows[order], coefficients[order]


class Uncertainty:
    """The uncertainty of one group, which keeps what later queries can use again."""

    def __init__(self, group: Group, layout: Layout, trend: str | None) -> None:
        expansion, self._all = group.function, group.samples
        assert isinstance(expansion, Expansion)
        self._mean = expansion.coarsest(1)  # any further levels only go through near twins
        self._process = expansion if isinstance(expansion, Process) else None
        (level,), self._layout, self._trend = self._mean.kernel_sums, layout, trend
        self.kernel, self.smoothing = level.kernel, group.report["smoothing"]
        self._rows, self._coefficients = coefficients_at(group.samples.sites, level)
        self._centres = group.samples.subset(self._rows)

    @cached_property
    def amplitudes(self) -> Floats:
        """The roots of the columns' sills."""
        if self._process:
            return self._process.amplitudes
        centres, units = self._centres, self._mean.units
        detrended = (centres.values - self._mean.trend(centres.sites.points)) / units
        energies = reduce_sum(centres.comm, (detrended * self._coefficients).sum(axis=0))
        return units * np.sqrt(np.maximum(energies, 0) / centres.sites.size)

    def leave_one_out(self, points: Floats, neighbours: int | None) -> Floats:
        """Return the (n, m) residuals, with NaN at the points that are not sites."""
        sites, everywhere = self._centres.sites, self._all.sites.local
        ridge = self.smoothing if self._all.weights is None or not self.smoothing else self._ridges
        if neighbours:
            footprints = nearest_others(sites, neighbours)
            diagonal = LocalFunctions.solve(footprints, self.kernel, "lagrange", ridge).diagonal
        else:
            from ...bases.inverse import kernel_inverse  # SciPy is slow to import

            with kernel_inverse(sites, self.kernel, ridge) as inverse:
                diagonal = inverse.diagonal()
        residuals = np.full((len(everywhere) + 1, self._coefficients.shape[1]), np.nan)
        residuals[self._rows] = self._coefficients * self._mean.units / diagonal[:, None]
        twins = np.flatnonzero(np.isnan(residuals[:-1, 0]))
        residuals[twins] = self._all.values[twins] - self._mean.values(everywhere.subset(twins))
        if self._process and self._all.covariates is not None:
            residuals[twins] -= self._process.effect_of(self._all.covariates[twins])
        plan = sites.partition.route(points)
        rows, _ = nearest(plan.forward(points), everywhere, 0.0, False)
        return unpermute(plan.backward(residuals[rows]), plan.rows)

    def deviation(self, queries: Floats, neighbours: int | None) -> Floats:
        """Return the (n, m) standard deviations.

        A query has its coordinates, any covariates, and last the reciprocal of its weight as a new
        measurement, which is 0 for the function itself.
        """
        sites, dim = self._centres.sites, self._centres.sites.local.dim
        points, covariates = np.ascontiguousarray(queries[:, :dim]), queries[:, dim:-1]
        operations = float(sites.size) ** 2 * reduce_sum(sites.comm, len(points))
        is_dense = sites.size <= _MOST_DENSE and operations <= _MOST_OPERATIONS
        found: Floats = np.empty((len(points), 1 + self._drift.size))
        if not neighbours and (is_dense or sites.size <= _ALWAYS_DENSE):
            covariance = self._fill_exactly(points, found)
        else:
            covariance, size = self._trend_covariance, neighbours or 2 * usual_neighbours(dim)
            chunk = max(1, _MEMBERS_PER_ROUND // size)
            sites.partition.ask_owners(points, self._local_kriging(neighbours), found, chunk)
        missed = self._drift.regressors(points, covariates) - found[:, 1:]
        variances = np.maximum(found[:, 0], 0) + ((missed @ covariance) * missed).sum(axis=1)
        variances = np.maximum(variances, 0) + self.smoothing * queries[:, -1]
        return np.outer(np.sqrt(variances), self._widened)

    @property
    def typical_noise(self) -> Floats:
        """Each column's standard deviation of the noise in a measurement of the typical weight."""
        return self._widened * (self.smoothing / self._layout.typical_weight) ** 0.5

    @property
    def _widened(self) -> Floats:
        return self.amplitudes * (self._process.widening if self._process else 1.0)

    @property
    def _ridges(self) -> Floats:
        return self.smoothing / self._centres.all_weights

    @cached_property
    def _drift(self) -> Drift:
        if self._process:
            return self._process.drift
        return Drift.of(self._trend, self._centres, self._layout)

    @property
    def _regressors(self) -> Floats:
        return self._drift.regressors(self._centres.sites.points, self._centres.covariates)

    @cached_property
    def _nesting(self) -> Nesting:
        return nest(self._centres.sites)

    @cached_property
    def _trend_covariance(self) -> Floats:
        """That of the GLS estimate; for a trend by least squares, from a sample of the sites."""
        if self._process and self._process.trend_covariance is not None:
            return self._process.trend_covariance
        centres = self._centres.with_values(np.empty((len(self._rows), 0)))
        survey = Survey(centres, self._nesting, self._drift, None, np.empty(0), 1.0, 0.0)
        sample = Likelihood.of(survey)
        predicted, variances = sample.sets.kriged(self.kernel, self.smoothing)
        variances = np.maximum(variances + self.smoothing / sample.weights, 1e-14)
        innovations = sample.table - predicted
        information = (innovations.T * (sample.multiplicities / variances)) @ innovations
        return (
            np.linalg.pinv(reduce_sum(centres.comm, information))
            if len(information)
            else information
        )

    @cached_property
    def _layers(self) -> tuple[list[Layer], int]:
        """The nested levels with their cells' weights, and how many of them each query needs."""
        sites, rows, least = self._centres.sites, np.arange(len(self._rows)), 1
        if self.smoothing:
            resolving = sites, self._nesting, self.kernel, self._ridges
            if reduce_max(sites.comm, len(resolved_rows(*resolving, _SLIGHT_NOISE)) < len(rows)):
                rows, least = resolved_rows(*resolving, _LUMPING_RATIO), 3
        weights = self._centres.all_weights
        return lumped_layers(sites, self._nesting, rows, weights, self._regressors), least

    def _local_kriging(self, neighbours: int | None) -> Callable[[Floats], Floats]:
        """Return the collective map from points to their variances and kriged regressors."""
        centres, regressors = self._centres, self._regressors

        def kriged(points: Floats) -> Floats:
            targets, order = BoxTree.build(points)  # searches are faster in tree order
            if neighbours:
                found = nearest_to(centres.sites, targets.points, neighbours)
                sets = ConditioningSets.of(found, centres.all_weights, regressors)
            else:
                sets = across_scales(self._layers[0], targets.points, self._layers[1])
            with collectively(centres.comm):
                predicted, variances = sets.kriged(self.kernel, self.smoothing)
            return unpermute(np.c_[variances, predicted], order)

        return kriged

    def _fill_exactly(self, points: Floats, out: Floats) -> Floats:
        """Fill in the variances and the kriged regressors, and return the trend's covariance."""
        comm, profile = self._centres.comm, self.kernel._profile(points.shape[1])
        own = self._centres.sites.points, self._ridges, self._regressors
        sites, ridges, regressors = (allgather_rows(comm, array) for array in own)
        factor = DenseCholesky(comm, sites, profile, ridges)
        whitened = factor.forward(regressors) if regressors.size else regressors

        def of_batch(batch: Floats) -> Floats:
            solved = factor.forward(sums.matrix(profile, sites, batch.T.copy()))
            return np.c_[1 - np.einsum("ij,ij->j", solved, solved), solved.T @ whitened]

        out[:] = in_batches(comm, points, of_batch, _MOST_PER_SOLVE, out.shape[1:])
        if self._process and self._process.trend_covariance is not None:
            return self._process.trend_covariance
        return np.linalg.inv(whitened.T @ whitened)
