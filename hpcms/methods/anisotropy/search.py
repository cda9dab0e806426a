"""The metric under which a Gaussian process is most likely, by Fisher scoring.

The likelihood is Vecchia's approximation. Each window has its own sill, range and nugget, so that
a noisy column has no say in the metric of a clean one. Nothing here communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import log

import numpy as np

from ...arrays import Floats
from .windows import Neighbours, Window

# The logarithms of a window's radius over its range, and of its nugget over its sill.
_NUISANCE_BOUNDS = np.log([[0.03, 1e-10], [300, 1e2]])
_FIRST_GUESSES = np.log([[0.3, 1e-6], [1.5, 1e-3], [8, 0.1]])
_MOST_STRETCH = 100.0  # beyond what the given units, or else the extents, have
# A rotation has d (d - 1) / 2 parameters. These are the largest d for a fit, and for a check.
_MOST_TURNING_AXES, _FEW_TURNING_AXES = 10, 4
_ALIKE = 1.5  # the ratio of extents below which making them equal cannot gain much
# What rescaling must gain: equal extents, or a learned metric, which suits most fields a little.
_MUCH, _MUCH_IF_LEARNED = 1.8, 2.5
# An error, over the values' standard deviation, that so few sites reach only if the axes suit.
_WELL_RESOLVED = 1e-3
_DIFFERENCE = 1e-3
_LONGEST_STEP = 1.5  # of a logarithm
_MOST_STEPS = 25
_CONVERGED = 0.01  # what a step must gain in -2 log L, for each site


@dataclass(frozen=True, eq=False)
class Process:
    """A Gaussian process on each window.

    Attributes:
        start, stretch: the metric is their product; the first is diagonal.
        nuisance: (windows, 2), as in `_NUISANCE_BOUNDS`.
        cost: -2 log of the likelihood, up to a constant.
    """

    windows: Sequence[Window]
    start: Floats
    stretch: Floats
    nuisance: Floats
    cost: float = np.inf

    @classmethod
    def isotropic(cls, windows: Sequence[Window], lengths: Floats) -> "Process":
        """The most likely one, if each coordinate is divided by its length."""
        start, count = np.diag(1 / lengths), len(windows)
        guesses = [
            cls(windows, start, np.eye(len(start)), np.tile(guess, (count, 1)))
            for guess in _FIRST_GUESSES
        ]
        neighbours = guesses[0].neighbours()
        costs = [[_cost(*t) for t in guess.innovations(neighbours)] for guess in guesses]
        best = replace(guesses[0], nuisance=_FIRST_GUESSES[np.argmin(costs, axis=0)])
        return best.improved([], neighbours)

    @property
    def metric(self) -> Floats:
        return self.start @ self.stretch

    @property
    def sites(self) -> int:
        return sum(len(window.values) for window in self.windows)

    def neighbours(self) -> list[Neighbours]:
        return [window.neighbours(self.metric) for window in self.windows]

    def innovations(self, neighbours: Sequence[Neighbours]) -> list[tuple[Floats, Floats]]:
        metric = self.metric
        return [
            window.innovations(metric * (scale / window.radius(metric)), nugget, near)
            for window, (scale, nugget), near in zip(
                self.windows, np.exp(self.nuisance), neighbours, strict=True
            )
        ]

    def gap_errors(self) -> Floats:
        """Each window's RMS error, when sites are predicted across gaps like those of the data."""
        neighbours = [window.neighbours(self.metric, window.beyond_gaps) for window in self.windows]
        return np.array([np.sqrt(np.mean(e**2)) for e, _ in self.innovations(neighbours)])

    def improved(
        self, strains: Sequence[Floats], neighbours: list[Neighbours] | None = None
    ) -> "Process":
        """The most likely one that the given symmetric matrices can stretch this one into."""
        process = self
        for _ in range(_MOST_STEPS):
            near = neighbours or process.neighbours()
            terms = process.innovations(near)
            process = replace(process, cost=sum(_cost(*t) for t in terms))
            step, before = process._scoring_step(strains, near, terms), process.cost
            for share in (1, 1 / 3, 1 / 10):
                trial = process._moved(strains, share * step)
                if (cost := sum(_cost(*t) for t in trial.innovations(near))) < before:
                    process = replace(trial, cost=cost)
                    break
            if before - process.cost < _CONVERGED * self.sites:
                break
        return process

    def _moved(self, strains: Sequence[Floats], step: Floats) -> "Process":
        """`step` has a number for each strain, and then two for each window."""
        nuisance = self.nuisance + step[len(strains) :].reshape(-1, 2)
        moved = replace(self, nuisance=np.clip(nuisance, *_NUISANCE_BOUNDS))
        if not step[: len(strains)].any():
            return moved
        rates, axes = np.linalg.eigh(np.tensordot(step[: len(strains)], np.array(strains), 1))
        axes, factors, _ = np.linalg.svd(self.stretch @ (axes * np.exp(rates)))
        factors = np.maximum(factors / factors[0], 1 / _MOST_STRETCH)
        return replace(moved, stretch=(axes * factors) @ axes.T)

    def _scoring_step(
        self,
        strains: Sequence[Floats],
        neighbours: Sequence[Neighbours],
        terms: Sequence[tuple[Floats, Floats]],
    ) -> Floats:
        """Newton's step with the expected Hessian, which needs first derivatives only."""
        shared, count = len(strains), len(strains) + self.nuisance.size
        # The windows are independent, so one difference serves the same parameter of all.
        nudges = np.zeros((shared + 2, count))
        nudges[:shared, :shared] = np.eye(shared)
        nudges[shared:, shared:] = np.tile(np.eye(2), len(self.windows))
        nudged = np.array(
            [
                np.hstack(self._moved(strains, _DIFFERENCE * nudge).innovations(neighbours))
                for nudge in nudges
            ]
        )
        gradient, information, first = np.zeros(count), np.eye(count), 0
        for number, (errors, variances) in enumerate(terms):
            own, first = nudged[:, :, first : first + len(errors)], first + len(errors)
            deviations = np.sqrt(variances * np.mean(errors**2 / variances))
            of_mean = (own[:, 0] - errors) / deviations / _DIFFERENCE
            of_variance = np.log(own[:, 1] / variances) / _DIFFERENCE
            of_variance -= of_variance.mean(axis=1, keepdims=True)
            scores, places = errors / deviations, np.r_[:shared, shared + 2 * number + np.arange(2)]
            gradient[places] += 2 * of_mean @ scores - of_variance @ scores**2
            information[np.ix_(places, places)] += (
                2 * of_mean @ of_mean.T + of_variance @ of_variance.T
            )
        return np.clip(-np.linalg.solve(information, gradient), -_LONGEST_STEP, _LONGEST_STEP)


def learned_metric(windows: Sequence[Window], extents: Floats, tied: int) -> Floats:
    """The (d, d) metric, up to a factor.

    Args:
        extents: the data's extent along each coordinate.
        tied: how many coordinates, at the start, belong to a sphere and must stay alike.
    """
    if not windows or len(extents) <= max(1, tied):
        return np.eye(len(extents))
    given, equalised = (Process.isotropic(windows, u) for u in (np.ones(len(extents)), extents))
    return _best(given, equalised, tied, _MOST_TURNING_AXES).metric


def rescaling_gain(window: Window, extents: Floats, tied: int, least_error: float) -> float:
    """The factor by which rescaling lowers the window's error in gaps, if that is much; or else 1.

    Args:
        least_error: from this error on it tries a learned metric, and not only equal extents.
    """
    is_alike = extents.max() < _ALIKE * extents.min()
    if is_alike and least_error == np.inf:
        return 1.0
    given = Process.isotropic([window], np.ones(len(extents)))
    equalised = given if is_alike else Process.isotropic([window], extents)
    (error,) = given.gap_errors()
    if error < _WELL_RESOLVED:
        return 1.0

    def gain_of(other: Process) -> float:
        is_likelier = other.cost < given.cost - _penalty(len(extents), given)
        return float(error / other.gap_errors()[0]) if is_likelier else 1.0

    if (gain := gain_of(equalised)) >= _MUCH:
        return gain
    if error < least_error:
        return 1.0
    gain = gain_of(_best(given, equalised, tied, _FEW_TURNING_AXES))
    return gain if gain >= _MUCH_IF_LEARNED else 1.0


def _best(given: Process, equalised: Process, tied: int, most_turning: int) -> Process:
    """Of the given metric, one with a length for each axis, and one that also turns the axes.

    Further parameters must pay for themselves, by the Bayesian information criterion.
    """
    dim = len(given.start)
    unit = np.eye(dim)
    along = [np.diag(row) for row in unit[tied:]]
    across = [np.outer(a, b) + np.outer(b, a) for a, b in combinations(unit[tied:], 2)] * (
        dim - tied <= most_turning
    )
    scaled = min(given, equalised, key=lambda process: process.cost).improved(along)
    choices = [(given, 0), (scaled, len(along) - (not tied))]
    if across:
        choices.append((scaled.improved(along + across), choices[-1][1] + len(across)))
    return min(choices, key=lambda choice: choice[0].cost + _penalty(choice[1], given))[0]


def _penalty(parameters: int, process: Process) -> float:
    return parameters * log(process.sites)


def _cost(errors: Floats, variances: Floats) -> float:
    """-2 log L of one window, at its most likely sill."""
    return len(errors) * log(np.mean(errors**2 / variances)) + float(np.log(variances).sum())
