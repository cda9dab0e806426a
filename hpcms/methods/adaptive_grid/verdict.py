"""The choice among the surrogates that the runs allow, with the estimate of its error."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from ...arrays import Floats, Mask
from .checks import ROUNDING, Checks, expansion_of
from .expansion import Terms
from .regression import Regression, regressions
from .runs import Kind, Runs, State
from .stages import STAGE_GROWTH, Interpolation, Stage, Stages, units_of

_CHALLENGE = 0.8  # a rival must have at most this share of the error, since the checks are few
_STRIP = 1024
_MANY_POINTS = 5000  # beyond them only every second stage is tried, to save time
_PROGRESS, _EFFORT = 0.5, 1 / 8  # to converge, the error must halve while the work grows eightfold

Recipe = Interpolation | Regression


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best surrogate.

    Attributes
    ----------
    errors : ndarray or None
        The estimated relative error of each separate output, or of the field.
    counts : ndarray
        Whether each of those counts, and is not mere round-off beside the others.
    history : list of (int, float)
        The estimated error of the interpolant after ever more runs.
    converges : bool or None
        Whether the error has fallen as the runs have grown, if there are enough of them to tell.
    """

    recipe: Recipe
    errors: Floats | None
    counts: Mask
    history: list[tuple[int, float]]
    converges: bool | None

    @property
    def error(self) -> float | None:
        return None if self.errors is None else float(self.errors[self.counts].max())


@dataclass(frozen=True, eq=False)
class _Trial:
    """A surrogate with its measured and its estimated errors, and its share of the full effort."""

    recipe: Recipe
    errors: Floats
    estimate: Floats
    effort: float


def fitted_in_strips(recipe: Recipe, runs: Runs, values: Floats) -> tuple[Terms, Floats]:
    """Fit all runs' values, a strip of columns at a time, so that a field is not copied whole."""
    coefficients = np.empty((recipe.size, values.shape[1]))
    for start in range(0, max(1, values.shape[1]), _STRIP):
        strip = slice(start, start + _STRIP)
        terms, coefficients[:, strip] = recipe.fitted(runs, values[:, strip])
    return terms, coefficients


def grid_size(runs: Runs, stop: int) -> int:
    """Return the number of grid points up to the last that is done before run `stop`."""
    last = runs.done(Kind.GRID, stop).max(initial=0)
    return max(1 + 2 * runs.domain.dim, len(runs.of_kind(Kind.GRID, last + 1)))


def verdict_on(runs: Runs, stages: Stages, stop: int) -> Verdict:
    """Judge the surrogates that the runs before run `stop` allow.

    They are the newest interpolant with and without learned bases, earlier interpolants, which are
    better if the grid has begun to follow noise, and the least-squares fits.
    """
    count, checks = grid_size(runs, stop), Checks(runs, stop)
    newest = stages.at(count, learns=True)
    counts = newest.counts
    if checks.are_blind:
        return Verdict(newest.interpolation(newest.has_learned), None, counts, [], None)

    def tried(stage: Stage, is_learned: bool, rival: _Trial | None = None) -> _Trial:
        errors = checks.errors(expansion := checks.expansion_of(stage, is_learned))
        if rival and (errors < rival.estimate)[counts].any():  # else it has lost already
            errors = np.maximum(errors, checks.contradiction(expansion))
        recipe = stage.interpolation(is_learned)
        return _Trial(recipe, errors, checks.estimate(errors, stage), recipe.size / count)

    def winner(holder: _Trial, rivals: list[_Trial], measure: Callable[[_Trial], Floats]) -> _Trial:
        scores = [np.linalg.norm(measure(each)[counts]) for each in [holder, *rivals]]
        return [holder, *rivals][int(np.argmin([_CHALLENGE * scores[0], *scores[1:]]))]

    best, other = (tried(newest, flag) for flag in (newest.has_learned, not newest.has_learned))
    best = winner(best, [other], attrgetter("errors"))
    earlier = stages.up_to(int(count / STAGE_GROWTH))[:: -1 - (count > _MANY_POINTS)]
    smaller = [tried(stage, stage.has_learned, best) for stage in earlier[::-1]]
    fits = _regression_trials(runs, checks, counts)
    best = winner(best, smaller, attrgetter("estimate"))
    if fits:
        fit = min(fits, key=lambda each: float(np.linalg.norm(each.errors[counts])))
        best = winner(fit, [best], lambda each: np.sqrt(each.errors * each.estimate))
    ends = runs.of_kind(Kind.GRID) + 1
    ended = int(np.count_nonzero(runs.states[:stop] >= State.DONE))
    shown = [*((int(ends[each.recipe.size - 1]), each) for each in smaller), (ended, best)]
    history = [(made, float(each.estimate[counts].max())) for made, each in shown]
    error = best.errors[counts].max()
    cheap = [each.errors[counts].max() for each in smaller + fits if each.effort <= _EFFORT]
    converges = bool(error < max(ROUNDING, _PROGRESS * min(cheap))) if cheap else None
    return Verdict(best.recipe, best.estimate, counts, history, converges)


def _regression_trials(runs: Runs, checks: Checks, counts: Mask) -> list[_Trial]:
    units = units_of(values := runs.summaries[checks.scattered], runs.is_field)
    found = []
    for recipe, terms, coefficients in regressions(
        runs, checks.scattered, np.where(counts, values / units, 0)
    ):
        expansion = expansion_of(terms, coefficients * units)
        errors = np.maximum(checks.errors_of_fit(expansion), checks.contradiction(expansion))
        found.append((recipe, errors))
    return [
        _Trial(recipe, errors, checks.estimate(errors, None), recipe.size / found[-1][0].size)
        for recipe, errors in found
    ]
