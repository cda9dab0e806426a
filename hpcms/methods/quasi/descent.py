"""The loop over the levels."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from math import sqrt

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree, Patch
from ...geometry.crowding import mean_neighbours
from ...kernels import Kernel
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils
from ...parallel import (
    collectively,
    gather_everywhere,
    redistributed,
    reduce_max,
    reduce_sum,
    row_edges,
)
from ..journal import Journal
from ..samples import Samples
from .function import Refinement, stored_level
from .level import Level, Weighting

_SAMPLE = 2048  # sites, for the first value and for trying levels out
# Where neighbours are farther apart than this part of the injectivity radius, their mean may jump,
# and no later level could take the jump out. Residuals are used once few places are like that.
_SAFE_PART, _FEW_UNSAFE = 2 / 3, 1e-3
# Large weights of both signs leave no mean on a curved manifold.
_CURVED_GROWTH = 8.0
_WITNESSES, _SIGNIFICANT = 16384, 2.0  # sites that judge a level, and standard errors
_WORTH_KEEPING = 2.0  # seconds


@dataclass(frozen=True, eq=False)
class Plan:
    """Where a level lives, and how it weighs.

    Attributes:
        centres: the points whose residuals it averages.
        rows: which of the sites they are, if they are sites.
        is_given: whether the caller has chosen it, so that its degree must stay.
        members, is_member: the level's sites, if the centres are only a part of them.
    """

    centres: Samples
    kernel: Kernel
    weighting: Weighting
    rows: Indices | None = None
    is_given: bool = False
    members: Patch | None = None
    is_member: Mask | None = None


class Descent:
    """A fit in progress, of values that are points of the manifold. All methods are collective."""

    def __init__(
        self,
        samples: Samples,
        manifold: Manifold,
        is_exact: bool,
        denoise: float | None,
        journal: Journal,
    ) -> None:
        self._samples, self._manifold, self._comm = samples, manifold, samples.comm
        self._denoise, self._journal = denoise, journal
        self._unkept = 0.0  # seconds of work that the checkpoint's states lack
        self._sample = samples.sites.sample(_SAMPLE)
        self.function = Refinement(manifold, self._mean(), [], Averaging(is_exact))
        with collectively(self._comm):
            self._states = self.function.first_states(len(samples.values))
            self._errors = self._distances(self._states, samples.values)
        self._is_direct = not self._are_safe(self._errors[self._sample])

    def descend(self, plans: Iterable[Plan]) -> None:
        """From where the journal's checkpoint has got to."""
        for step, plan in islice(enumerate(plans), self._resume(), None):
            self._add_level(step, plan)

    def _add_level(self, step: int, plan: Plan) -> None:
        """Denoising may leave out some of its centres, or all of it."""
        centres, function = plan.centres, self.function
        with collectively(self._comm):
            is_known = plan.rows is not None
            states = self._states[plan.rows] if is_known else function.states(centres.sites.local)
        if self._denoise and function.levels:
            kept = self._quiet_rows(centres, states, self._denoise)
            centres, states = centres.subset(kept), states[kept]
            if not centres.sites.size:
                return
        patch = Patch(centres.sites, plan.kernel.length_scale)
        level = self._level(plan, patch, states, centres.values)
        if self._denoise and plan.is_member is not None and not self._helps(level, ~plan.is_member):
            return
        report = self._apply(level) | {
            "length_scale": level.terms.radius,
            "entries_per_row": mean_neighbours(centres.sites, level.terms.radius),
            "dropped": plan.centres.sites.size - centres.sites.size,
        }
        self._note_safety(level)
        self._journal.record(report, patch, plan.members or patch, plan.is_member)
        self._journal.keep(step, *stored_level(level))
        self._keep_states()

    def misfit(self) -> tuple[float, float]:
        """The root mean square and the largest of the distances to the data."""
        largest = reduce_max(self._comm, self._errors.max(initial=0.0))
        scaled = self._errors / (largest or 1.0)
        squares = reduce_sum(self._comm, scaled @ scaled)
        return largest * sqrt(squares / self._samples.sites.size), largest

    def _keep_states(self) -> None:
        """Finding them again from the levels would cost as much as the fit did."""
        journal = self._journal
        self._unkept += journal.levels[-1]["seconds"]
        if journal.checkpoint.folder and self._unkept > _WORTH_KEEPING:
            journal.checkpoint.keep(
                "states", {"levels": len(journal.levels)}, {"states": self._states}
            )
            journal.phases.end("checkpoint")
            self._unkept = 0.0

    def _resume(self) -> int:
        """Returns the step to go on from."""
        sites, function, steps = self._samples.sites, self.function, 0
        for header, arrays in self._journal.recalled():
            function.restore_level(sites.partition, header["function"], arrays)
            steps = header["step"] + 1
        if not steps:
            return 0
        applied, kept = 0, self._journal.checkpoint.recall("states")
        if kept and kept[0]["levels"] <= len(function.levels):
            edges = row_edges(self._comm, len(sites.local))
            applied, states = kept[0]["levels"], kept[1]["states"]
            self._states = redistributed(self._comm, states, edges)
        with collectively(self._comm):
            for level in function.levels[applied:]:
                level.improve(sites.local, self._states, function.how)
            self._errors = self._distances(self._states, self._samples.values)
        self._note_safety(function.levels[-1])
        self._journal.phases.end("resume")
        return steps

    def _note_safety(self, last: Level) -> None:
        self._is_direct = last.is_direct and not self._are_safe(self._reaches(last))

    def _mean(self) -> Floats:
        """Of numbers; on a manifold, of a sample."""
        values, size = self._samples.values, self._samples.sites.size
        sample = gather_everywhere(self._comm, values[self._sample])
        if isinstance(self._manifold, Euclidean):
            return sample[0] + reduce_sum(self._comm, (values - sample[0]).sum(axis=0)) / size
        whole = Stencils.of_runs(np.array([len(sample)]))
        return self._manifold._means(whole, sample, Averaging())[0]

    def _distances(self, states: Floats, points: Floats) -> Floats:
        manifold = self._manifold
        return (
            manifold.distance(manifold._points_of(states), points) if len(points) else np.empty(0)
        )

    def _quiet_rows(self, centres: Samples, states: Floats, threshold: float) -> Indices:
        with collectively(self._comm):
            errors = self._distances(states, centres.values)
        return np.flatnonzero(errors <= threshold * reduce_max(self._comm, errors.max(initial=0.0)))

    def _apply(self, level: Level) -> dict[str, float]:
        """Improve the states at all sites, and report what that took and left."""
        comm, values, how = self._comm, self._samples.values, Averaging(self.function.how.is_exact)
        with collectively(comm):
            rows = level.improve(self._samples.sites.local, self._states, how)
            self._errors[rows] = self._distances(self._states[rows], values[rows])
        self.function.levels.append(level)
        self.function.how.unconverged += how.unconverged
        if not np.isfinite((misfit := self.misfit())[0]):
            raise ValueError(f"the manifold {type(self._manifold).__name__} has returned NaN")
        return {
            "residual": misfit[0],
            "iterations": reduce_max(comm, how.steps),
            "unconverged_means": reduce_sum(comm, how.unconverged),
            "lowered_degrees": reduce_sum(comm, how.lowered),
        }

    def _level(self, plan: Plan, centres: Patch, states: Floats, values: Floats) -> Level:
        manifold, weighting = self._manifold, plan.weighting
        with collectively(self._comm):
            held = values if self._is_direct else manifold._residuals(states, values)
        level = Level(
            manifold, KernelSum.over(centres, plan.kernel, held), weighting, self._is_direct
        )
        if isinstance(manifold, Euclidean) or not weighting.degree:
            return level
        weighting = replace(weighting, growth=min(weighting.growth, _CURVED_GROWTH))
        level, how = replace(level, weighting=weighting), Averaging()
        if not plan.is_given:
            self._tried(level, self._sample, how)
        # With negative weights, values that are far apart may have no mean.
        is_lost = reduce_max(self._comm, how.unconverged)
        return replace(level, weighting=replace(weighting, degree=0)) if is_lost else level

    def _tried(self, level: Level, rows: Indices, how: Averaging) -> Floats:
        """The distances to the data that a level would leave at a few sites."""
        states = self._states[rows]
        with collectively(self._comm):
            level.improve(self._probes(rows), states, how)
            return self._distances(states, self._samples.values[rows])

    def _probes(self, rows: Indices) -> BoxTree:
        return BoxTree.of_single_points(self._samples.sites.points[rows])

    def _helps(self, level: Level, is_unseen: Mask) -> bool:
        """Whether it brings sites that no level has used nearer, by more than chance would."""
        rows = np.flatnonzero(is_unseen)
        rows = rows[self._samples.sites.subset(rows).sample(_WITNESSES)]
        gains = self._errors[rows] - self._tried(level, rows, Averaging(self.function.how.is_exact))
        gains = gather_everywhere(self._comm, gains)
        return bool(gains.sum() > _SIGNIFICANT * np.hypot.reduce(gains, initial=0.0))

    def _are_safe(self, distances: Floats) -> bool:
        limit = _SAFE_PART * self._manifold.injectivity_radius
        unsafe, sampled = reduce_sum(self._comm, [np.sum(distances > limit), len(self._sample)])
        return unsafe <= _FEW_UNSAFE * sampled

    def _reaches(self, level: Level) -> Floats:
        """From the states at the sample's sites to the farthest value that a direct level used."""
        reaches = np.zeros(len(self._sample))
        with collectively(self._comm):
            for covered, stencils, *_ in level.stencils(self._probes(self._sample), Averaging()):
                listed, rows, columns = stencils.spread_out()
                states = self._states[self._sample[covered[rows]]]
                distances = self._distances(states, level.terms.coefficients[columns])
                reaches[covered] = np.maximum.reduceat(distances, listed.begins)
        return reaches
