"""The course of a kriging fit: the anisotropy, the covariance, the solve and its report."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

from ...arrays import Floats, Indices, evenly_chosen
from ...geometry import Nesting, nest
from ...geometry.repeats import Repeats
from ...kernels import Kernel, describe, from_description
from ...linalg.refinement import tighten_until_success
from ...parallel import Comm, bounds_of, reduce_max, reduce_sum
from ..column_sets import ColumnSet, sorted_samples
from ..error_estimate import by_leave_one_out
from ..layout import Layout
from ..model import Header
from ..observations import Observations
from ..records import FitReport
from ..report import first_lines, listed
from ..rescaling import varying_columns
from ..samples import Samples
from ..solver.residual_correction import FitSettings, ResidualCorrection
from . import findings
from .drift import Drift
from .estimation import chosen_metric, chosen_models
from .likelihood import LEAST_SILL, Covariance, Likelihood, Survey
from .process import Process
from .replicates import with_true_replicates
from .scoring import Given
from .twins import add_twin_levels, centre_rows
from .uncertainty import coefficients_at
from .universal import KrigingSolve

_FINE_TRUNCATION = 1e-14  # well below the least variance that a chosen kernel may leave a site
_MOSTLY = 0.75  # with fewer sites that have no twin, the twins would rule the estimate
_COLUMNS_FOR_METRIC = 3  # the time is linear in their number


@dataclass(frozen=True, eq=False)
class KrigingFitter:
    """The steps of a `KernelInterpolator`'s fit. All methods are collective.

    `settings` have no smoothing yet.
    """

    given: Given
    layout: Layout
    settings: FitSettings

    def _is_ridge_regression(self, part: ColumnSet) -> bool:
        """Tell whether it is plain interpolation or ridge regression, after a least-squares trend.

        That is so if nothing is estimated or given in statistical terms, and all rows count alike.
        """
        given, weights = self.given, part.samples.weights
        if not given.is_complete or given.sill or self.layout.covariate_names:
            return False
        if not given.smoothing or weights is None:
            return True
        return not (part.repeats.rows or np.ptp(bounds_of(part.samples.comm, weights[:, None])))

    def metric(self, comm: Comm, table: Observations) -> Floats | None:
        """Return the metric of an anisotropy that pays for a few of the table's columns."""
        surveys = []
        for column in evenly_chosen(varying_columns(comm, table.values), _COLUMNS_FOR_METRIC):
            if reduce_max(comm, not np.isnan(table.values[:, column]).all()):
                samples, repeats = sorted_samples(comm, table, np.array([column]), self.layout)
                surveys.append(self._survey(samples, repeats, nest(samples.sites)))
        return chosen_metric(surveys, self.given) if surveys else None

    def choices(self, whole: ColumnSet, nesting: Nesting, columns: Indices) -> list[Header]:
        """Return the kernel and the smoothing of each of these columns."""
        if self.given.is_complete:
            chosen = {"kernel": describe(self.given.kernel), "smoothing": self.given.smoothing}
            return [chosen] * len(columns)
        survey = self._survey(whole.samples.only(columns), whole.repeats.only(columns), nesting)
        return chosen_models(survey, self.given)

    def fitted(
        self, part: ColumnSet, nesting: Nesting, chosen: Header, checks_itself: bool
    ) -> tuple[ResidualCorrection, Floats | None, FitReport]:
        """Solve for a group. Return the fit, its estimated errors, and entries for its report."""
        samples, recorder = part.samples, part.recorder()
        kernel, smoothing = from_description(chosen["kernel"]), chosen["smoothing"]
        fit = ResidualCorrection(samples, self._settings_for(samples, smoothing), recorder)
        fit.plain_iterations, scatter, drift, sills = inf, part.repeats.scatter, None, None
        if not self._is_ridge_regression(part):
            drift = Drift.of(fit.settings.trend, samples, self.layout, scatter)
        if drift and not self.given.is_complete:
            sills = self._likeliest_sills(fit, drift, part.repeats, nesting, kernel)
        is_chosen = not (self.given.kernel and self.given.length_scale)
        typical = smoothing / self.layout.typical_weight
        rows = centre_rows(fit, nesting, kernel, typical, sills if is_chosen else None)
        centres = samples.subset(rows)
        if has_all := centres.sites.size == samples.sites.size:
            centres = samples
        part.announce(first_lines(samples.sites.size, chosen["kernel"], smoothing))

        level = KrigingSolve(fit, drift, scatter, self.layout.typical_weight)
        level.resume()
        # A chosen kernel may leave eigenvalues so small that its truncation makes them negative.
        truncation = self.settings.solver.truncation
        finer = [_FINE_TRUNCATION] if is_chosen and truncation > _FINE_TRUNCATION else []
        solve: Callable[[float], None] = partial(level.solve, centres, nesting, kernel)
        tighten_until_success(solve, [truncation, *finer])
        if not has_all:
            add_twin_levels(fit, nesting)
        errors = None
        if checks_itself and recorder.can_estimate:
            if samples.weights is not None:
                trust = np.minimum(samples.weights / self.layout.typical_weight, 1)
                recorder.shares = trust * samples.sites.size / reduce_sum(samples.comm, trust.sum())
            errors = _estimated_errors(fit, nesting, level.detrended, self.layout.typical_weight)
        of_centres = replace(nesting, first_levels=nesting.first_levels[rows])
        return fit, errors, self._described(part, level, centres, of_centres, chosen, sills)

    def _settings_for(self, samples: Samples, smoothing: float) -> FitSettings:
        """Return the settings, without a slope if a handful of noisy sites would only chase it."""
        settings = replace(self.settings, smoothing=smoothing)
        is_handful = samples.sites.size < 2 * (1 + samples.sites.local.dim)
        if is_handful and self.given.smoothing is None and settings.trend:
            return replace(settings, trend="constant")
        return settings

    def _survey(self, samples: Samples, repeats: Repeats, nesting: Nesting) -> Survey:
        start = ResidualCorrection(samples, self._settings_for(samples, 0.0))
        drift = Drift.of(start.settings.trend, samples, self.layout, repeats.scatter)
        return self._survey_of(start, drift, repeats, nesting)

    def _survey_of(
        self, start: ResidualCorrection, drift: Drift, repeats: Repeats, nesting: Nesting
    ) -> Survey:
        detrended, units = start.samples.with_values(start.residual), start.expansion.units
        weight = self.layout.typical_weight
        survey = Survey.of(detrended, nesting, drift, repeats.scatter, units, weight)
        return with_true_replicates(survey, detrended, nesting, self.given)

    def _likeliest_sills(
        self,
        start: ResidualCorrection,
        drift: Drift,
        repeats: Repeats,
        nesting: Nesting,
        kernel: Kernel,
    ) -> Floats:
        """Return the sills by the likelihood that has chosen the model, in the residual's units."""
        likelihood = Likelihood.of(self._survey_of(start, drift, repeats, nesting))
        smoothing = start.settings.smoothing / self.layout.typical_weight
        sills = likelihood.terms(Covariance(kernel, smoothing)).sills
        return np.where(sills > LEAST_SILL, sills, 0.0)

    def _described(
        self,
        part: ColumnSet,
        level: KrigingSolve,
        centres: Samples,
        nesting: Nesting,
        chosen: Header,
        sills: Floats | None,
    ) -> FitReport:
        """Make the fit's expansion a `Process`, unless it is plain, and return its report."""
        fit, drift, smoothing = level.fit, level.drift, chosen["smoothing"]
        units, kernel = fit.expansion.units, fit.expansion.kernel_sums[0].kernel
        energies, count = _energies(level, part.repeats)
        freedom = count - (drift.size if drift else 0)
        if sills is None:
            sills = np.where(energies > LEAST_SILL * count, energies, 0.0) / max(freedom, 1)
        if drift and freedom < 1:  # the trend goes through all values, so only their spread is left
            sills = _variances(fit.samples.with_values(fit.samples.values / units))
        amplitudes, widening = units * np.sqrt(sills), 1.0
        if amplitude := self.given.amplitude(smoothing):
            amplitudes = np.full(len(units), amplitude)
        elif not self.given.is_complete:
            widening = _widening(freedom, chosen.get("estimated", 0))

        undetermined = chosen.get("undetermined", [])
        if not amplitudes.any():
            undetermined = ["sill", "range", "nugget"]
        with np.errstate(over="ignore"):
            variances = np.outer([1, smoothing], amplitudes**2)
        report: FitReport = {
            "covariance": {
                "sill": findings.as_json(variances[0]),
                "nugget": findings.as_json(variances[1]),
                "structures": findings.structures_of(kernel, centres.sites.local.dim),
                "undetermined": undetermined,
            }
        }
        if drift or smoothing:
            norms = units * np.sqrt(energies)
            report["covariance"]["log_likelihood"] = findings.log_likelihoods(
                centres, nesting, part.repeats, kernel, smoothing, amplitudes, norms
            )
        if not drift:
            return report
        correction, dim = level.correction, centres.sites.local.dim
        effects = np.zeros((len(drift.centre) - dim, len(units)))
        if correction:
            effects = drift.basis[1 + dim :] @ correction.coefficients * units
        process = fit.expansion = Process(
            fit.expansion.trend, units, fit.expansion.corrections, drift, effects, amplitudes,
            correction.covariance if correction else None, widening,
        )  # fmt: skip
        if self.layout.covariate_names:
            report["covariates"] = findings.effects_of(process, self.layout.covariate_names)
        report["covariance"]["widening"] = widening
        if self.given.smoothing is None:
            labels = [self.layout.value_labels[column] for column in part.columns[amplitudes == 0]]
            is_all = len(part.columns) == self.layout.columns
            of = "" if is_all else f" of {listed(self.layout.value_labels, part.columns)}"
            findings.warn_of_undetermined(undetermined, labels, fit.samples.sites.size, of)
        return report


def _energies(level: KrigingSolve, repeats: Repeats) -> tuple[Floats, int]:
    """Return (f - p)ᵀ (A + λW⁻¹)⁻¹ (f - p) in the residual's units, and its number of rows."""
    fit, sites = level.fit, level.fit.samples.sites
    rows, coefficients = coefficients_at(sites, fit.expansion.kernel_sums[0])
    energies = reduce_sum(sites.comm, (level.detrended[rows] * coefficients).sum(axis=0))
    count = reduce_sum(sites.comm, len(rows))
    if (scatter := repeats.scatter) and (smoothing := fit.settings.smoothing):
        squares = (scatter.norms / fit.expansion.units) ** 2
        if level.drift and level.correction:
            (own, crossed), trend = level.drift.scatter_of(scatter), level.correction.coefficients
            squares -= (trend * (2 * crossed / fit.expansion.units - own @ trend)).sum(axis=0)
        energies, count = energies + squares / smoothing, count + repeats.rows
    return np.maximum(energies, 0), count


def _variances(samples: Samples) -> Floats:
    comm, size = samples.comm, samples.sites.size
    centred = samples.values - reduce_sum(comm, samples.values.sum(axis=0)) / size
    variances = reduce_sum(comm, np.square(centred).sum(axis=0)) / max(size - 1, 1)
    return np.where(variances > LEAST_SILL, variances, 0.0)


def _widening(freedom: int, estimated: int) -> float:
    """Return the factor by which estimated parameters widen a 95 % interval.

    An estimated sill makes the errors Student's t, and each further parameter takes a degree of
    freedom from that estimate.
    """
    from scipy.special import ndtri, stdtrit  # slow to import

    left = max(freedom - estimated, 2)
    return round(float(stdtrit(left, 0.975) / ndtri(0.975) * (max(freedom, 2) / left) ** 0.5), 6)


def _estimated_errors(
    fit: ResidualCorrection, nesting: Nesting, detrended: Floats, weight: float
) -> Floats:
    """Estimate by leave-one-out; without the twins if they abound, as each predicts the other.

    `weight` is that of a typical row.
    """
    level, sites = fit.expansion.kernel_sums[0], fit.samples.sites
    last, coefficients = nesting.last_without_twins(), None
    if nesting.sizes[last] > _MOSTLY * sites.size and fit.settings.solver.method != "local":
        rows, coefficients = coefficients_at(sites, level)
    else:
        rows = nesting.members(last)
    nesting = replace(nesting, first_levels=nesting.first_levels[rows])
    ridge, weights = fit.settings.smoothing / weight, fit.samples.all_weights[rows] / weight
    return by_leave_one_out(
        sites.subset(rows), nesting, level.kernel, ridge, detrended[rows], coefficients, weights
    )
