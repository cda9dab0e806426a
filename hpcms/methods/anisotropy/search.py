"""Maximum-likelihood estimation of a geometric anisotropy, by Fisher scoring.

The likelihood is the Vecchia approximation for a Gaussian process with a Matérn covariance. All
windows share the metric, but each has its own sill, range and nugget, so that a noisy column does
not distort the metric of a clean one. Nothing here communicates.

References
----------
Vecchia, "Estimation and model identification for continuous spatial processes".

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import log

import numpy as np

from ...arrays import Floats
from .windows import ConditioningSets, Window

# A window's nuisance parameters are log(radius / range) and log(nugget / sill). The bounds span
# nearly polynomial to uncorrelated data, and the guesses smooth, exact data to rough, noisy ones.
_NUISANCE_BOUNDS = np.log([[0.03, 1e-10], [300, 1e2]])  # the least nugget keeps matrices definite
_FIRST_GUESSES = np.log([[0.3, 1e-6], [1.5, 1e-3], [8, 0.1]])  # each window starts at its likeliest
_MOST_STRETCH = 100.0  # keeps the metric regular where the values do not depend on a direction
# A rotation has d (d - 1) / 2 parameters, each of which costs a likelihood in every step. So axes
# are rotated only up to these dimensions: for rescale="fit", and for the check in every fit.
_MOST_ROTATED_AXES, _MOST_ROTATED_IN_CHECK = 10, 4
_SIMILAR_EXTENTS = 1.5  # the ratio of extents below which making them equal cannot gain much
# The factors by which equal extents, or a learned metric, must lower the error to earn a warning.
# The second is larger, because a learned metric suits most fields a little.
_LEAST_GAIN, _LEAST_LEARNED_GAIN = 1.8, 2.5
# A window reaches this error, relative to the standard deviation, only if its axes are suitable.
_WELL_RESOLVED = 1e-3
_FD_STEP = 1e-3  # for forward differences in the logarithms: about three digits suffice for a step
_LONGEST_STEP = 1.5  # in a logarithm, so that one step changes a parameter at most 4.5-fold
_MOST_STEPS = 25  # bounds the time of a search that does not meet `_CONVERGED`
_CONVERGED = 0.01  # the least gain in -2 log L per site, which is 0.5 % of the prediction error


@dataclass(frozen=True, eq=False)
class JointProcess:
    """A Gaussian process on each window, all with the same metric.

    Attributes
    ----------
    scaling, stretch : ndarray, shape (d, d)
        The metric is `scaling @ stretch`. The first is diagonal and fixed; the second is symmetric
        positive definite and is estimated.
    nuisance : ndarray, shape (windows, 2)
        Each window's log(radius / range) and log(nugget / sill).
    deviance : float
        The value of -2 log L, up to a constant.
    """

    windows: Sequence[Window]
    scaling: Floats
    stretch: Floats
    nuisance: Floats
    deviance: float = np.inf

    @classmethod
    def isotropic(cls, windows: Sequence[Window], lengths: Floats) -> "JointProcess":
        """Fit a process that is isotropic in the coordinates divided by `lengths`."""
        scaling, count = np.diag(1 / lengths), len(windows)
        guesses = [
            cls(windows, scaling, np.eye(len(scaling)), np.tile(guess, (count, 1)))
            for guess in _FIRST_GUESSES
        ]
        neighbours = guesses[0].neighbours()
        costs = [[_deviance(*t) for t in guess.innovations(neighbours)] for guess in guesses]
        best = replace(guesses[0], nuisance=_FIRST_GUESSES[np.argmin(costs, axis=0)])
        return best.improved([], neighbours)

    @property
    def metric(self) -> Floats:
        return self.scaling @ self.stretch

    @property
    def sites(self) -> int:
        return sum(len(window.values) for window in self.windows)

    def neighbours(self) -> list[ConditioningSets]:
        return [window.neighbours(self.metric) for window in self.windows]

    def innovations(self, neighbours: Sequence[ConditioningSets]) -> list[tuple[Floats, Floats]]:
        """Return each window's kriging errors and variances, given its conditioning sets."""
        metric = self.metric
        return [
            window.innovations(metric * (scale / window.radius(metric)), nugget, near)
            for window, (scale, nugget), near in zip(
                self.windows, np.exp(self.nuisance), neighbours, strict=True
            )
        ]

    def gap_errors(self) -> Floats:
        """Return each window's RMS error when its sites are predicted across a typical gap."""
        neighbours = [window.neighbours(self.metric, window.beyond_gaps) for window in self.windows]
        return np.array([np.sqrt(np.mean(e**2)) for e, _ in self.innovations(neighbours)])

    def improved(
        self, generators: Sequence[Floats], neighbours: list[ConditioningSets] | None = None
    ) -> "JointProcess":
        """Maximise the likelihood by Fisher scoring, with a backtracking line search.

        `generators` are the symmetric matrices along which the logarithm of the stretch may move;
        with none, only the nuisance parameters are fitted. Unless `neighbours` fixes the
        conditioning sets, they are found anew in the metric of each step.
        """
        process = self
        for _ in range(_MOST_STEPS):
            near = neighbours or process.neighbours()
            terms = process.innovations(near)
            process = replace(process, deviance=sum(_deviance(*t) for t in terms))
            step, before = process._scoring_step(generators, near, terms), process.deviance
            for fraction in (1, 1 / 3, 1 / 10):  # each backtracking step costs one likelihood
                trial = process._moved(generators, fraction * step)
                if (deviance := sum(_deviance(*t) for t in trial.innovations(near))) < before:
                    process = replace(trial, deviance=deviance)
                    break
            if before - process.deviance < _CONVERGED * self.sites:
                break
        return process

    def _moved(self, generators: Sequence[Floats], step: Floats) -> "JointProcess":
        """Apply a `step`, which has an entry for each generator and then two for each window."""
        nuisance = self.nuisance + step[len(generators) :].reshape(-1, 2)
        moved = replace(self, nuisance=np.clip(nuisance, *_NUISANCE_BOUNDS))
        if not step[: len(generators)].any():
            return moved
        rates, axes = np.linalg.eigh(np.tensordot(step[: len(generators)], np.array(generators), 1))
        axes, factors, _ = np.linalg.svd(self.stretch @ (axes * np.exp(rates)))
        factors = np.maximum(factors / factors[0], 1 / _MOST_STRETCH)
        return replace(moved, stretch=(axes * factors) @ axes.T)

    def _scoring_step(
        self,
        generators: Sequence[Floats],
        neighbours: Sequence[ConditioningSets],
        terms: Sequence[tuple[Floats, Floats]],
    ) -> Floats:
        """Return the Fisher scoring step: Newton's, with the expected Hessian of -2 log L.

        It needs only the first derivatives of the kriging errors and variances, which are taken by
        forward differences. The identity is added to the information matrix, to damp the parameters
        that the data do not determine.
        """
        shared, count = len(generators), len(generators) + self.nuisance.size
        # The windows are independent, so one difference perturbs a nuisance parameter in them all.
        directions = np.zeros((shared + 2, count))
        directions[:shared, :shared] = np.eye(shared)
        directions[shared:, shared:] = np.tile(np.eye(2), len(self.windows))
        perturbed = np.array(
            [
                np.hstack(self._moved(generators, _FD_STEP * direction).innovations(neighbours))
                for direction in directions
            ]
        )
        gradient, information, first = np.zeros(count), np.eye(count), 0
        for number, (errors, variances) in enumerate(terms):
            own, first = perturbed[:, :, first : first + len(errors)], first + len(errors)
            deviations = np.sqrt(variances * np.mean(errors**2 / variances))
            d_mean = (own[:, 0] - errors) / deviations / _FD_STEP
            d_log_var = np.log(own[:, 1] / variances) / _FD_STEP
            d_log_var -= d_log_var.mean(axis=1, keepdims=True)
            scores, places = errors / deviations, np.r_[:shared, shared + 2 * number + np.arange(2)]
            gradient[places] += 2 * d_mean @ scores - d_log_var @ scores**2
            information[np.ix_(places, places)] += 2 * d_mean @ d_mean.T + d_log_var @ d_log_var.T
        return np.clip(-np.linalg.solve(information, gradient), -_LONGEST_STEP, _LONGEST_STEP)


def learned_metric(windows: Sequence[Window], extents: Floats, tied: int) -> Floats:
    """Return the likeliest (d, d) metric for the windows, up to a factor.

    `extents` are the sides of the data's bounding box. The first `tied` coordinates are those of a
    sphere, and keep a common scale.
    """
    if not windows or len(extents) <= max(1, tied):
        return np.eye(len(extents))
    given = JointProcess.isotropic(windows, np.ones(len(extents)))
    equalised = JointProcess.isotropic(windows, extents)
    return _best_by_bic(given, equalised, tied, _MOST_ROTATED_AXES).metric


def rescaling_gain(window: Window, extents: Floats, tied: int, least_error: float) -> float:
    """Return the factor by which rescaling lowers the window's error across gaps, or 1 if small.

    Equal extents are tried first. A learned metric is tried too if the window's error, relative to
    the values' standard deviation, is at least `least_error`. `extents` and `tied` are as in
    `learned_metric`.
    """
    is_alike = extents.max() < _SIMILAR_EXTENTS * extents.min()
    if is_alike and least_error == np.inf:
        return 1.0
    given = JointProcess.isotropic([window], np.ones(len(extents)))
    equalised = given if is_alike else JointProcess.isotropic([window], extents)
    (error,) = given.gap_errors()
    if error < _WELL_RESOLVED:
        return 1.0

    def gain_of(other: JointProcess) -> float:
        is_likelier = other.deviance < given.deviance - _bic_penalty(len(extents), given)
        return float(error / other.gap_errors()[0]) if is_likelier else 1.0

    if (gain := gain_of(equalised)) >= _LEAST_GAIN:
        return gain
    if error < least_error:
        return 1.0
    gain = gain_of(_best_by_bic(given, equalised, tied, _MOST_ROTATED_IN_CHECK))
    return gain if gain >= _LEAST_LEARNED_GAIN else 1.0


def _best_by_bic(
    given: JointProcess, equalised: JointProcess, tied: int, most_rotated: int
) -> JointProcess:
    """Choose among the given metric, one with a range for each axis, and one with rotated axes.

    The choice minimises the Bayesian information criterion (BIC). The search starts from the
    likelier of `given` and `equalised`, and rotates at most `most_rotated` axes.
    """
    dim = len(given.scaling)
    unit = np.eye(dim)
    dilations = [np.diag(row) for row in unit[tied:]]
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in combinations(unit[tied:], 2)]
    scaled = min(given, equalised, key=lambda process: process.deviance).improved(dilations)
    choices = [(given, 0), (scaled, len(dilations) - (not tied))]
    if shears and dim - tied <= most_rotated:
        choices.append((scaled.improved(dilations + shears), choices[-1][1] + len(shears)))
    return min(choices, key=lambda choice: choice[0].deviance + _bic_penalty(choice[1], given))[0]


def _bic_penalty(parameters: int, process: JointProcess) -> float:
    return parameters * log(process.sites)


def _deviance(errors: Floats, variances: Floats) -> float:
    """Return -2 log L of one window, up to a constant, with the sill profiled out."""
    return len(errors) * log(np.mean(errors**2 / variances)) + float(np.log(variances).sum())
