"""The measurement of a surrogate's error at runs to which it was not fitted.

Surpluses alone can be too hopeful by orders of magnitude, since the grid cannot see what lies
between its lines. Random points see all of the domain, but may miss a small part of it. So an
estimate is made from both.
"""

from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices, evenly_chosen
from .expansion import Expansion, Terms
from .runs import Kind, Runs
from .stages import Stage

ROUNDING = 1e-13  # an error below it need not fall any further

# Squared errors have a long tail, so a few checks usually show less than the mean. The estimate is
# theirs times the first factor, or the last terms if those are larger, up to the second factor.
_MARGINS = 1.25, 3.0
_GRID_EXCESS = 4  # grid points lie far out, where residuals are about this much above the error
_FAINT = 1e-9  # smaller terms are those of a grid that is about to be exact, and no hidden feature
_REMOTE = 1e-5  # of the central density: a pole so far out in a tail should spoil nothing else
_MOST_POINTS = 2000  # of each kind: more would only cost time


class Checks:
    """The runs before run `stop` that can judge a surrogate. All errors are relative."""

    def __init__(self, runs: Runs, stop: int) -> None:
        self._runs, self._stop = runs, stop
        self.numbers, self.scattered = runs.done(Kind.CHECK, stop), runs.done(Kind.SCATTERED, stop)
        self._random = np.append(self.numbers, evenly_chosen(self.scattered, _MOST_POINTS))
        self._points = runs.points(self._random)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def are_blind(self) -> bool:
        """Whether they have seen only zeros, to which no error can be relative."""
        return not self._runs.summaries[self._random].any()

    def expansion_of(self, stage: Stage, is_learned: bool) -> Expansion:
        return expansion_of(
            *stage.interpolation(is_learned).fitted(self._runs, self._runs.summaries)
        )

    def errors(self, expansion: Expansion) -> Floats:
        """Return an interpolant's errors at the checks and at the scattered points."""
        return self.relative(expansion.evaluate(self._points) - self._runs.summaries[self._random])

    def errors_of_fit(self, expansion: Expansion) -> Floats:
        """Return a least-squares fit's errors, from the checks and from its own residuals.

        Those are too small by the share of the points that its terms take up. Generalised
        cross-validation undoes that, but not the choice of the terms, so the checks weigh as much.
        """
        residuals = expansion.evaluate(self._points) - self._runs.summaries[self._random]
        own = self.relative(residuals[len(self) :]) / (
            1 - expansion.indices.size / len(self.scattered)
        )
        return (
            np.hypot(self.relative(residuals[: len(self)]), own) / np.sqrt(2) if len(self) else own
        )

    def contradiction(self, expansion: Expansion) -> Floats:
        """Return a lower bound on the errors of a surrogate that leaves out runs of the grid."""
        numbers, points, weights = self._grid_runs
        residuals = expansion.evaluate(points) - self._runs.summaries[numbers]
        return self.relative(residuals * weights[:, None]) / _GRID_EXCESS

    def estimate(self, errors: Floats, stage: Stage | None) -> Floats:
        least, most = (margin * errors for margin in _MARGINS)
        if stage:
            last_terms, floor = (
                self.relative(each[None]) for each in (stage.last_terms, stage.floor)
            )
            least = np.maximum(last_terms.clip(least, most), floor * (floor > _FAINT))
        return np.maximum(least, np.finfo(float).eps)

    def relative(self, rows: Floats) -> Floats:
        """Return the rows' root mean square over the values', for each output or the field."""
        values = self._runs.summaries[self._random]
        both = [
            np.hypot.reduce(each, initial=0) / np.sqrt(max(1, len(each))) for each in (rows, values)
        ]
        error, size = np.hypot.reduce(both, 1, keepdims=True) if self._runs.is_field else both
        with np.errstate(all="ignore"):
            ratios = error / np.where(size > 0, size, np.maximum(error, np.finfo(float).tiny))
        return np.nan_to_num(ratios, nan=1e100, posinf=1e100)

    @cached_property
    def _grid_runs(self) -> tuple[Indices, Floats, Floats]:
        """Some of the grid's runs, their points, and weights that are small far out in a tail."""
        runs = self._runs
        numbers = evenly_chosen(runs.done(Kind.GRID, self._stop), _MOST_POINTS // 2)
        indices = runs.grid.first(len(runs.of_kind(Kind.GRID, self._stop)))
        pairs = zip(runs.domain.inputs, indices.node_counts, strict=True)
        masses = [each.measure.masses(count) for each, count in pairs]
        weights = indices.products([(each / each[0]).clip(1e-30, 1) for each in masses])
        weights = weights[np.searchsorted(runs.of_kind(Kind.GRID), numbers)]
        weights[weights < _REMOTE] = 0
        return numbers, runs.points(numbers), np.sqrt(weights * len(weights) / (weights.sum() or 1))


def expansion_of(terms: Terms, coefficients: Floats) -> Expansion:
    return Expansion(terms.indices, terms.tables, coefficients)
