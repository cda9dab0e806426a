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
from math import log

import numpy as np

from ...arrays import Floats
from .windows import ConditioningSets, Window

# A window's nuisance parameters are log(radius / range) and log(nugget / sill). The bounds span
# nearly polynomial to uncorrelated data, and the guesses smooth, exact data to rough, noisy ones.
_NUISANCE_BOUNDS = np.log([[0.03, 1e-10], [300, 1e2]])  # the least nugget keeps matrices definite
_FIRST_GUESSES = np.log([[0.3, 1e-6], [1.5, 1e-3], [8, 0.1]])  # each window starts at its likeliest
MOST_STRETCH = 100.0  # keeps the metric regular where the values do not depend on a direction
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
        The metric is `scaling @ stretch`. The first is fixed; the second is symmetric positive
        definite and is estimated.
    nuisance : ndarray, shape (windows, 2)
        Each window's log(radius / range) and log(nugget / sill).
    deviances : tuple of float
        Each window's value of -2 log L, up to a constant.
    """

    windows: Sequence[Window]
    scaling: Floats
    stretch: Floats
    nuisance: Floats
    deviances: tuple[float, ...] = (np.inf,)

    @classmethod
    def isotropic(cls, windows: Sequence[Window], lengths: Floats) -> "JointProcess":
        """Fit a process that is isotropic in the coordinates divided by `lengths`."""
        unfitted = cls(windows, np.diag(1 / lengths), np.eye(len(lengths)), np.empty((0, 2)))
        neighbours = unfitted.neighbours()
        return unfitted.guessed(neighbours).improved([], neighbours)

    @property
    def metric(self) -> Floats:
        return self.scaling @ self.stretch

    @property
    def deviance(self) -> float:
        return sum(self.deviances)

    @property
    def dilations(self) -> list[Floats]:
        """The generators that stretch one coordinate axis each, apart from those of a sphere."""
        return [np.diag(row) for row in np.eye(len(self.scaling))[self.windows[0].tied :]]

    @property
    def sites(self) -> int:
        return sum(len(window.values) for window in self.windows)

    def bic_penalty(self, parameters: int) -> float:
        """Return the deviance that the Bayesian information criterion charges for parameters."""
        return parameters * log(self.sites)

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

    def evaluated(self) -> "JointProcess":
        """Return the process with the deviances for the conditioning sets of its own metric."""
        terms = self.innovations(self.neighbours())
        return replace(self, deviances=tuple(_deviance(*t) for t in terms))

    def guessed(self, neighbours: Sequence[ConditioningSets]) -> "JointProcess":
        """Give each window the likeliest of the first guesses and its own nuisance, if any."""
        guesses = [np.tile(guess, (len(self.windows), 1)) for guess in _FIRST_GUESSES]
        guesses += [self.nuisance] if len(self.nuisance) else []
        trials = (replace(self, nuisance=guess).innovations(neighbours) for guess in guesses)
        costs = np.array([[_deviance(*t) for t in terms] for terms in trials])
        nuisance = np.array(guesses)[costs.argmin(axis=0), range(len(self.windows))]
        return replace(self, nuisance=nuisance, deviances=tuple(costs.min(axis=0)))

    def improved(
        self, generators: Sequence[Floats], neighbours: list[ConditioningSets] | None = None
    ) -> "JointProcess":
        """Maximise the likelihood by Fisher scoring, with a backtracking line search.

        `generators` are the symmetric matrices along which the logarithm of the stretch may move;
        with none, only the nuisance parameters are fitted. Unless `neighbours` fixes the
        conditioning sets, they are found anew in the metric of each step.
        """
        process, terms = self, None
        for _ in range(_MOST_STEPS):
            near = neighbours or process.neighbours()
            if terms is None or not neighbours:  # otherwise the accepted trial has left its own
                terms = process.innovations(near)
            process = replace(process, deviances=tuple(_deviance(*t) for t in terms))
            step, before = process._scoring_step(generators, near, terms), process.deviance
            for fraction in (1, 1 / 3, 1 / 10):  # each backtracking step costs one likelihood
                trial = process._moved(generators, fraction * step)
                terms = trial.innovations(near)
                deviances = tuple(_deviance(*t) for t in terms)
                if sum(deviances) < before:
                    process = replace(trial, deviances=deviances)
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
        factors = np.maximum(factors / factors[0], 1 / MOST_STRETCH)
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


def _deviance(errors: Floats, variances: Floats) -> float:
    """Return -2 log L of one window, up to a constant, with the sill profiled out."""
    return len(errors) * log(np.mean(errors**2 / variances)) + float(np.log(variances).sum())
