"""Maximising the likelihood of one family of covariances, by Fisher scoring.

The information comes from the derivatives of the innovations and of their variances, as in
Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation". A step then
costs one likelihood for each parameter.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import exp, inf, log, log2

import numpy as np

from ...arrays import Floats, Indices
from ...kernels import Kernel, Matern, NestedMatern
from ...parallel import reduce_sum
from .likelihood import Covariance, Likelihood, Terms

# The places among the parameters: the logarithms of the length scale, the smoothing and a second
# structure's length scale; the log-odds of that one's share; and from there on the anisotropy.
SCALE, SMOOTHING, SECOND_SCALE, SHARE, ANISOTROPY = range(5)

_DIFFERENCE = 0.01  # of a parameter; it is long, since nearly singular matrices round heavily
_LONGEST_STEP = 2.5
_MOST_STEPS, _MOST_HALVINGS = 30, 5
_CONVERGED = 0.3  # a fall of the deviance; one standard error of a parameter makes 1
_VAGUE = log(3) / 2  # a logarithm's standard error, at which the 95 % interval spans a factor of 9
# Weak log-normal priors keep a small survey from the extremes that its likelihood cannot rule out.
# These are the medians of the length scale, in diameters, and of the smoothing, and the standard
# deviations of their logarithms.
_PRIOR_MEDIANS, _PRIOR_WIDTHS = np.array([0.3, 0.1]), np.array([2.0, 3.0])


@dataclass(frozen=True)
class Given:
    """What the caller has fixed, or None for each parameter that is to be estimated.

    `kernel` fixes the smoothness alone. The sill and the nugget are in the caller's units.
    """

    kernel: Kernel | None
    length_scale: float | None
    smoothing: float | None
    sill: float | None
    nugget: float | None

    @property
    def is_complete(self) -> bool:
        """Whether nothing but the sill is left to estimate."""
        return None not in (self.kernel, self.length_scale, self.smoothing)

    def amplitude(self, smoothing: float) -> float | None:
        """Return the root of the sill, if it follows from the given parameters."""
        if self.sill is None and self.nugget and smoothing:
            return (self.nugget / smoothing) ** 0.5
        return self.sill and self.sill**0.5

    def terms(self, likelihood: Likelihood, covariance: Covariance) -> Terms:
        """Evaluate the likelihood with the sill that is given, if any. Collective."""
        survey = likelihood.survey
        amplitude = self.amplitude(covariance.smoothing * survey.typical_weight)
        units = survey.units[likelihood.columns]
        return likelihood.terms(covariance, np.square(amplitude / units) if amplitude else None)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point in a family of covariances, for one column. Whatever evaluates it is collective.

    Attributes
    ----------
    kernel, second : Kernel, and Matern or None
        The shapes of the structures, at any length scales.
    parameters, lower, upper : arrays
        The point and its bounds, which are equal for a parameter that is fixed or unused.
    strains : (k, d, d) array or None
        The metric is the exponential of their sum, weighted by the last k parameters.
    """

    likelihood: Likelihood
    given: Given
    kernel: Kernel
    second: Matern | None
    parameters: Floats
    lower: Floats
    upper: Floats
    strains: Floats | None = None

    @property
    def covariance(self) -> Covariance:
        scale, smoothing, second_scale, odds = np.exp(self.parameters[:ANISOTROPY])
        kernel, metric = self.kernel._at_scale(scale), None
        if self.second:
            assert isinstance(kernel, Matern)
            kernel = NestedMatern(Matern(self.second.nu, second_scale), kernel, odds / (1 + odds))
        if self.strains is not None:
            rates, axes = np.linalg.eigh(
                np.tensordot(self.parameters[ANISOTROPY:], self.strains, 1)
            )
            metric = (axes * np.exp(rates)) @ axes.T
        return Covariance(kernel, smoothing, metric)

    @cached_property
    def terms(self) -> Terms:
        return self.given.terms(self.likelihood, self.covariance)

    @property
    def deviance(self) -> float:
        """-2 times the logarithm of the posterior density, up to a constant."""
        prior = float(np.square(self._prior_scores).sum())
        if not self.given.kernel:
            # Too smooth a kernel is overconfident, and too rough a one merely cautious.
            assert isinstance(self.kernel, Matern)
            prior += log2(2 * (self.second or self.kernel).nu)
        # Rounding hides the order of the ranks' sums.
        return round(float(self.terms.deviances[0]) + prior, 6)

    @property
    def _prior_scores(self) -> Floats:
        """The distances of the length scale and the smoothing from their priors' medians."""
        diameter = self.likelihood.survey.samples.sites.partition.diameter or 1.0
        scores = (self.parameters[:2] - np.log(_PRIOR_MEDIANS * [diameter, 1])) / _PRIOR_WIDTHS
        is_given = [self.given.length_scale is not None, self.given.smoothing is not None]
        return np.where(is_given, 0.0, scores)

    @property
    def free(self) -> Indices:
        return np.flatnonzero(self.lower < self.upper)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self.deviance + len(self.free) * log(max(self.likelihood.count, 2))

    def at(
        self, place: int, value: float, bounds: tuple[float, float] | None = None
    ) -> "Candidate":
        """Return the candidate with one parameter changed, and perhaps its bounds."""
        parameters, lower, upper = (a.copy() for a in (self.parameters, self.lower, self.upper))
        if bounds:
            lower[place], upper[place] = bounds
        parameters[place] = np.clip(value, lower[place], upper[place])
        return replace(self, parameters=parameters, lower=lower, upper=upper)

    def improved(self) -> "Candidate":
        """Climb to the nearest maximum of the posterior density."""
        best = self._solvable()
        for _ in range(_MOST_STEPS if len(self.free) and best.deviance < inf else 0):
            step, expected = best._scoring_step()
            if expected < _CONVERGED / 3:
                break
            for halvings in range(_MOST_HALVINGS + 1):
                moved = np.clip(best.parameters + step / 2**halvings, best.lower, best.upper)
                if (trial := replace(best, parameters=moved)).deviance < best.deviance:
                    break
            else:
                break
            gain, best = best.deviance - trial.deviance, trial
            if gain < _CONVERGED:
                break
        return best

    def undetermined(self) -> list[str]:
        """Name the estimates among the sill, the range and the nugget that the data leave vague."""
        if not len(self.free) or self.deviance == inf:
            return []
        _, curvature, of_nugget = self._derivatives()
        covariance = 2 * np.linalg.inv(curvature + 1e-9 * np.eye(len(self.free)))
        of_sill, of_range = of_nugget - (self.free == SMOOTHING), 1.0 * (self.free == SCALE)
        gradients = {"sill": of_sill, "range": of_range, "nugget": of_nugget}
        if self.given.smoothing == 0:
            del gradients["nugget"]
        vague = {name for name, g in gradients.items() if abs(g @ covariance @ g) > _VAGUE**2}
        if SCALE in self.free and self.parameters[SCALE] >= self.upper[SCALE]:
            vague |= {"range"} if self.given.amplitude(1.0) else {"sill", "range"}
        return [name for name in gradients if name in vague]

    def _solvable(self) -> "Candidate":
        """Raise the nugget, or else shorten the length scale, until the matrix is regular."""
        candidate = self
        for place, step in (SMOOTHING, log(10)), (SCALE, -log(2)):
            while candidate.deviance == inf and place in self.free:
                moved = candidate.at(place, candidate.parameters[place] + step)
                if moved.parameters[place] == candidate.parameters[place]:
                    break
                candidate = moved
        return candidate

    def _derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Differentiate by the free parameters.

        Return the deviance's gradient, its expected Hessian, and the log nugget's gradient.
        """
        here, slopes, changes = self.terms, [], []
        deviations = np.sqrt(here.sills * here.variances)
        of_nugget = []
        for place in self.free:
            for step in _DIFFERENCE, -_DIFFERENCE:
                moved = self.parameters + step * (np.arange(len(self.parameters)) == place)
                if (there := replace(self, parameters=moved).terms).deviances[0] < inf:
                    break
            else:
                there = here
            of_sill = log(there.sills[0] / here.sills[0])
            of_errors = (there.errors - here.errors)[:, 0] / deviations
            of_variances = np.log(there.variances / here.variances) + of_sill
            changes.append(np.append(2**0.5 * of_errors, of_variances) / step)
            slopes.append((there.deviances[0] - here.deviances[0]) / step)
            of_nugget.append(of_sill / step + (place == SMOOTHING))
        curvature = reduce_sum(self.likelihood.comm, np.inner(changes, changes))
        repeats = self.likelihood.repeats(exp(self.parameters[SMOOTHING]))[0]
        curvature += repeats * np.outer(of_nugget, of_nugget)
        return np.array(slopes), curvature, np.array(of_nugget)

    def _scoring_step(self) -> tuple[Floats, float]:
        """Return a damped step that respects the bounds, and the fall that it promises."""
        gradient, curvature, _ = self._derivatives()
        slopes, bends = np.zeros((2, len(self.parameters)))
        slopes[:2], bends[:2] = 2 * self._prior_scores / _PRIOR_WIDTHS, 2 / _PRIOR_WIDTHS**2
        gradient, curvature = gradient + slopes[self.free], curvature + np.diag(bends[self.free])
        here, step = self.parameters[self.free], np.zeros(len(self.parameters))
        room = np.array([self.lower[self.free] - here, self.upper[self.free] - here])
        own, is_open = np.zeros(len(here)), np.ones(len(here), bool)
        while is_open.any():
            block = curvature[np.ix_(is_open, is_open)]
            pull = -(gradient + curvature[:, ~is_open] @ own[~is_open])[is_open]
            for damping in 1e-3 * 2.0 ** np.arange(60):
                own[is_open] = np.linalg.solve(block + damping * np.eye(len(block)), pull)
                if np.abs(own).max() <= _LONGEST_STEP:
                    break
            if not (is_stopped := own != own.clip(*room)).any():
                break
            own, is_open = own.clip(*room), is_open & ~is_stopped
        step[self.free] = own
        return step, float(-own @ (gradient + curvature @ own / 2))
