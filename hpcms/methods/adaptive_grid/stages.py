"""What the first points of the grid say of the function: its bases, and the sizes of its terms.

The bases are learned anew at fixed stages of the grid's growth. A stage depends only on the values
of its points and on the stage before. So any rank, at any time, comes to the same result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Mask
from .bases import Family, Polynomials, usable_basis
from .decay import Decay
from .expansion import Terms
from .hierarchy import Hierarchy
from .learning import LEAST_NODES_TO_CHOOSE, best_family, predictor
from .runs import Kind, Runs, State

STAGE_GROWTH = 2**0.5

_ROUNDING = 1e-15  # of the largest value
_LEAST_SPREAD = 1e-6  # of an output's size, lest a constant one's rounding steer the grid
_KINKED_BELOW = 2  # the order of a Matérn kernel, below which only a kink or a jump chooses it
_LEAF_EXCESS = 30  # the last terms of a fast-converging grid are up to so many times its error
_ROUND_OFF = 1e-9  # of the largest output: a smaller one that nothing predicts is a mere residual
_PRIOR_DECAY = 0.3  # for each level, which serves only to fill gaps in the first grid
_LEAST_SIZE = 1e-5  # of the median term, for the weights with which missing values are found


@dataclass(frozen=True, eq=False)
class Interpolation:
    """An interpolant on the first points of the grid, as all that is needed to compute it.

    Attributes
    ----------
    sizes : (2, size) ndarray, or None
        If a value is missing, each term's expected L² norm in the Newton and the learned bases.
    """

    size: int
    families: list[Family]
    predictors: Sequence[Floats] | None
    sizes: Floats | None

    def described(self, runs: Runs) -> dict[str, Any]:
        hierarchy = self.hierarchy(runs)
        bases = [str(basis.family) for basis in hierarchy.bases]
        return {"bases": bases, "degrees": (hierarchy.indices.node_counts - 1).tolist()}

    def hierarchy(self, runs: Runs) -> Hierarchy:
        return hierarchy_of(runs, self.size, self.families, self.predictors)

    def fitted(self, runs: Runs, values: Floats) -> tuple[Terms, Floats]:
        """Return the terms and their coefficients, given the values of all runs."""
        hierarchy, numbers = self.hierarchy(runs), runs.of_kind(Kind.GRID)[: self.size]
        is_known = runs.states[numbers] == State.DONE
        if self.sizes is None:
            coefficients = hierarchy.coefficients(values[numbers])
        else:
            coefficients = hierarchy.likeliest_coefficients(values[numbers], is_known, self.sizes)
        return Terms(
            runs.domain, hierarchy.indices, hierarchy.bases, hierarchy.mixings
        ), coefficients


@dataclass(frozen=True, eq=False)
class Stage:
    """The analysis of the grid's first points.

    Attributes
    ----------
    has_learned : bool
        Whether the learned bases have predicted the newest points better than the Newton bases.
    surprises : (2, n, k) ndarray
        Each term's size in the Newton bases, and in the bases that had been learned before its
        point was run. Later ones have been fitted to it, and would make it look too small.
    terms : (2, n, k) ndarray
        Each term's size in this stage's Newton bases, and its surprise in the learned ones. These
        and the function's `spread` are in `units`.
    counts : ndarray
        Whether each separate output, or the field, steers the grid. The others have no terms here.
    """

    hierarchy: Hierarchy
    has_learned: bool
    surprises: Floats
    terms: Floats
    units: Floats
    spread: float
    is_known: Mask
    counts: Mask

    @property
    def families(self) -> list[Family]:
        return [basis.family for basis in self.hierarchy.bases]

    @cached_property
    def decay(self) -> Decay:
        """The decay of the terms in the better bases."""
        return self._decay_of(self.terms[int(self.has_learned)])

    @cached_property
    def decays(self) -> tuple[Decay, Decay]:
        """The decays in the Newton bases and in the learned ones."""
        other = self._decay_of(self.terms[int(not self.has_learned)])
        return (other, self.decay) if self.has_learned else (self.decay, other)

    @cached_property
    def last_terms(self) -> Floats:
        """The norm of the terms with none above them: the classical estimate of the error."""
        return np.linalg.norm(self.terms[int(self.has_learned), self._is_leaf], axis=0) * self.units

    @cached_property
    def floor(self) -> Floats:
        """A size below which the error can hardly lie, even if no check has met its cause.

        Along a rough axis, the terms of the later levels show how much is left at a kink or a jump.
        """
        indices = self.hierarchy.indices
        orders = np.array([family.smoothness for family in self.families])[indices.axes]
        is_late = (orders < _KINKED_BELOW) & (
            3 * indices.levels >= indices.node_counts[indices.axes]
        )
        rest = self.terms[0, indices.members[is_late]] * 3.0 ** -(orders[is_late, None] + 1)
        newest = self.terms[:, len(self.is_known) * 7 // 8 :]
        leaves = np.linalg.norm(newest, axis=1).min(axis=0)
        return np.maximum(np.linalg.norm(rest, axis=0), leaves / _LEAF_EXCESS) * self.units

    @cached_property
    def _is_leaf(self) -> Mask:
        return np.bincount(self.hierarchy.indices.parents, minlength=len(self.is_known)) == 0

    def interpolation(self, is_learned: bool) -> Interpolation:
        predictors = self.hierarchy.predictors if is_learned else None
        sizes = (
            None if self.is_known.all() else _floored(np.exp([each.sizes for each in self.decays]))
        )
        return Interpolation(len(self.is_known), self.families, predictors, sizes)

    def _decay_of(self, terms: Floats) -> Decay:
        return Decay.of(self.hierarchy, np.linalg.norm(terms, axis=1), self.is_known, self.spread)


class Stages:
    """The stages of one set of runs, which are computed on demand and remembered."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs
        self._stages: list[Stage] = []

    def up_to(self, count: int) -> list[Stage]:
        """Return the stages that the grid's first `count` points complete."""
        is_known = self._runs.states[self._runs.of_kind(Kind.GRID)] == State.DONE
        if self._stages and self._stages[0].surprises.shape[2] != self._runs.summaries.shape[1]:
            self._stages.clear()  # they precede the first result
        size, number = 1 + 2 * self._runs.domain.dim, 0
        while size <= count:
            known = self._stages[number].is_known if number < len(self._stages) else None
            if known is None or not np.array_equal(known, is_known[:size]):
                del self._stages[number:]
                self._stages.append(self._analysed(size, self._stages, True))
            size, number = max(size + 1, int(STAGE_GROWTH * size)), number + 1
        return self._stages[:number]

    def at(self, count: int, learns: bool) -> Stage:
        """Return the analysis of `count` points, with bases of their own if it `learns`."""
        earlier = self.up_to(count)
        is_stage = len(earlier[-1].is_known) == count
        return earlier[-1] if is_stage else self._analysed(count, earlier, learns)

    def _analysed(self, count: int, earlier: list[Stage], learns: bool) -> Stage:
        runs, last = self._runs, earlier[-1] if earlier else None
        numbers, indices = runs.of_kind(Kind.GRID)[:count], runs.grid.first(count)
        is_known = runs.states[numbers] == State.DONE
        values = runs.summaries[numbers] if runs.summaries.size else np.zeros((count, 1))
        values = values / (units := units_of(values[is_known], runs.is_field))
        hierarchy = self._foreseen(last, count)
        if has_gaps := not is_known.all():
            prior = np.tile(_PRIOR_DECAY ** np.bincount(indices.members, indices.levels), (2, 1))
            sizes = np.exp([each.predicted(indices) for each in last.decays]) if last else prior
            used = hierarchy if last and last.has_learned else replace(hierarchy, predictors=None)
            values = _completed(used, values, is_known, sizes)
        counts = _counting_outputs(hierarchy, values, units) if len(earlier) > 1 else units > 0
        values[:, ~counts.repeat(values.shape[1] // len(counts))] = 0
        surpluses, surprises = _terms(hierarchy, values)
        if has_gaps and learns:  # the gaps are filled better now, and their errors were surprises
            for stage, before in list(zip(earlier, [None, *earlier], strict=False))[::-1]:
                size = len(stage.is_known)
                surprises[:, :size] = _terms(self._foreseen(before, size), values[:size])[1]
        elif last:
            surprises[:, : len(last.is_known)] = last.surprises / units * counts
        if learns:
            has_grown = indices.node_counts > (last.hierarchy.indices.node_counts if last else 0)
            hierarchy, surpluses = _relearned(hierarchy, surpluses, values, is_known, has_grown)
        plain, learned = np.linalg.norm(surprises[:, count * 3 // 4 :], axis=(1, 2))
        return Stage(
            hierarchy,
            has_learned=bool(learned < plain),
            surprises=surprises * units,
            terms=np.array([surpluses * hierarchy.norms[:, None], surprises[1]]),
            units=units,
            spread=float(np.linalg.norm(values.std(axis=0))),
            is_known=is_known,
            counts=counts,
        )

    def _foreseen(self, stage: Stage | None, count: int) -> Hierarchy:
        """Return the grid's first `count` points, with the bases of an earlier stage."""
        if stage is None:
            return hierarchy_of(self._runs, count, [Polynomials()] * self._runs.domain.dim, None)
        return hierarchy_of(self._runs, count, stage.families, stage.hierarchy.predictors)


def hierarchy_of(
    runs: Runs, count: int, families: list[Family], predictors: Sequence[Floats] | None
) -> Hierarchy:
    indices = runs.grid.first(count)
    parts = zip(families, runs.domain.inputs, indices.node_counts, strict=True)
    bases = [usable_basis(family, each.measure, nodes) for family, each, nodes in parts]
    return Hierarchy(indices, bases, predictors)


def _terms(hierarchy: Hierarchy, values: Floats) -> tuple[Floats, Floats]:
    """Return the surpluses, and the terms' sizes in the Newton bases and in the learned ones."""
    surpluses = hierarchy.surpluses(values)
    both = np.array([surpluses, hierarchy.unpredicted(surpluses)])
    return surpluses, both * hierarchy.norms[:, None]


def _relearned(
    hierarchy: Hierarchy, surpluses: Floats, values: Floats, is_known: Mask, has_grown: Mask
) -> tuple[Hierarchy, Floats]:
    """Learn all predictors anew, and the families of the axes that have gained nodes."""
    indices, bases = hierarchy.indices, list(hierarchy.bases)
    noise, counts = _ROUNDING * np.abs(values).max() + 1e-100, indices.node_counts
    for axis in np.flatnonzero(has_grown & (counts >= LEAST_NODES_TO_CHOOSE)):
        family = best_family(hierarchy, surpluses, axis, noise)
        bases[axis] = usable_basis(family, bases[axis].measure, counts[axis])
    if bases != hierarchy.bases:
        surpluses = (hierarchy := Hierarchy(indices, bases)).surpluses(values)
    predictors = [
        predictor(hierarchy, surpluses, axis, noise, is_known) for axis in range(indices.dim)
    ]
    return replace(hierarchy, predictors=predictors), surpluses


def units_of(summaries: Floats, is_field: bool) -> Floats:
    """Return each column's unit. Separate outputs count alike, since each has its own spread."""
    axis = None if is_field else 0
    largest = np.abs(summaries).max(axis=axis, keepdims=True, initial=0)
    largest[largest == 0] = 1
    if not len(summaries):
        return largest[0]
    variances = (summaries / largest).var(axis=0, keepdims=True).sum(axis=axis, keepdims=True)
    return (largest * np.maximum(np.sqrt(variances), _LEAST_SPREAD))[0]


def _counting_outputs(hierarchy: Hierarchy, values: Floats, units: Floats) -> Mask:
    """Rule out outputs that are round-off, such as a mass balance, which would steer the grid.

    Such an output is tiny beside another, and its newest terms are as large as its spread.
    """
    sizes = np.abs(values).max(axis=0)[: len(units)] * units
    counts = sizes >= _ROUND_OFF * sizes.max()
    if not counts.all():
        newest = (hierarchy.surpluses(values) * hierarchy.norms[:, None])[len(values) // 2 :]
        counts |= np.linalg.norm(newest, axis=0) <= 1
    return counts


def _floored(sizes: Floats) -> Floats:
    return np.maximum(sizes, _LEAST_SIZE * np.median(sizes, axis=1).min())


def _completed(hierarchy: Hierarchy, values: Floats, is_known: Mask, sizes: Floats) -> Floats:
    """Fill in the missing values. A second pass frees the terms that are larger than predicted."""
    for _ in range(2):
        coefficients = hierarchy.likeliest_coefficients(values, is_known, _floored(sizes))
        values = np.where(is_known[:, None], values, hierarchy.values(coefficients))
        sizes = np.maximum(sizes, np.linalg.norm(_terms(hierarchy, values)[1], axis=2))
    return values
