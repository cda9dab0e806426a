"""The loop over the levels."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from math import sqrt
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import Halo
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
from ..recorder import LevelRecorder
from ..samples import Samples
from .accuracy import Accuracy
from .function import Refinement, stored_level
from .level import Level, Weighting
from .spikes import Spikes
from .trials import ACROSS, Trials
from .winding import Winding

_SAMPLE = 2048  # sites, for the first value
_WITNESSES, _SIGNIFICANT = 16384, 2.0  # sites that judge a level, and standard errors
_FEWEST_WITNESSES = 32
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
    members: Halo | None = None
    is_member: Mask | None = None


class Descent:
    """A fit in progress, of values that are points of the manifold. All methods are collective."""

    def __init__(
        self,
        samples: Samples,
        manifold: Manifold,
        is_exact: bool,
        denoise: float | None,
        recorder: LevelRecorder,
    ) -> None:
        self._samples, self._manifold, self._comm = samples, manifold, samples.comm
        self._denoise, self._recorder = denoise, recorder
        self._unkept = 0.0  # seconds of work that the checkpoint's states lack
        self._spikes = Spikes.find(samples, manifold) if denoise else None
        count = len(samples.values)
        self._is_sound = ~self._spikes.is_spike if self._spikes else np.ones(count, bool)
        self._accuracy = Accuracy(samples, manifold, self._is_sound)
        self._start_from(self._mean(self._is_sound), is_exact)

    def descend(self, plans: Iterable[Plan]) -> None:
        """Add the levels, from where the journal's checkpoint has got to."""
        for step, plan in islice(enumerate(plans), self._resume(), None):
            self._add_level(step, plan)
        # Means that have not converged give their own warning, with the same cause.
        is_converged = not reduce_max(self._comm, self.function.how.unconverged)
        if is_converged and self.function.levels[0].is_direct:
            self._winding.warn_if_unresolved(self._errors)

    def _start_from(self, start: Floats, is_exact: bool) -> None:
        samples, manifold = self._samples, self._manifold
        self.function = Refinement(manifold, start, [], Averaging(is_exact))
        with collectively(self._comm):
            self._states = self.function.first_states(len(samples.values))
            self._errors = self._distances(self._states, samples.values)
        self._winding = Winding(samples, manifold, self._is_sound, is_exact)
        self._is_direct = not self._winding.are_residuals_safe(self._errors)

    def _add_level(self, step: int, plan: Plan) -> None:
        """Denoising may leave out some of its centres, or all of it."""
        centres, function = plan.centres, self.function
        with collectively(self._comm):
            is_known = plan.rows is not None
            states = self._states[plan.rows] if is_known else function.states(centres.sites.local)
        if self._denoise and self._spikes:
            kept = self._quiet_rows(plan, states, self._spikes, self._denoise)
            if reduce_sum(self._comm, len(kept)):
                centres, states = centres.subset(kept), states[kept]
            elif function.levels:
                return
        halo = Halo(centres.sites, plan.kernel.length_scale)
        level = self._level(plan, halo, states, centres.values)
        if (
            self._denoise
            and plan.is_member is not None
            and not self._helps(level, plan.is_member, step)
        ):
            return
        report = self._apply(level) | {
            "length_scale": level.terms.radius,
            "entries_per_row": mean_neighbours(centres.sites, level.terms.radius),
            "dropped": plan.centres.sites.size - centres.sites.size,
        }
        self._note_safety(level)
        errors = self._accuracy.at_sites(self._states, self._errors)
        self._recorder.record(report, halo, plan.members or halo, plan.is_member, errors)
        header, arrays = stored_level(level)
        self._recorder.keep(step, header | {"start": function.start.tolist()}, arrays)
        self._keep_states()

    def misfit(self) -> tuple[float, float]:
        """The root mean square and the largest of the distances to the data."""
        largest = reduce_max(self._comm, self._errors.max(initial=0.0))
        scaled = self._errors / (largest or 1.0)
        squares = reduce_sum(self._comm, scaled @ scaled)
        return largest * sqrt(squares / self._samples.sites.size), largest

    def error_report(self, are_thinned: bool) -> dict[str, Any]:
        """Return the report's entries on the estimated error."""
        misfits = self._accuracy.at_sites(self._states, self._errors)
        return self._accuracy.report(self.function, self._recorder, misfits, are_thinned)

    def first_weighting(self, plan: Plan) -> Weighting:
        """Return the weighting that the values choose for a first level, without adding it."""
        centres = plan.centres
        states = self.function.first_states(len(centres.values))
        halo = Halo(centres.sites, plan.kernel.length_scale)
        return self._level(plan, halo, states, centres.values).weighting

    def _keep_states(self) -> None:
        """Finding them again from the levels would cost as much as the fit did."""
        recorder = self._recorder
        self._unkept += recorder.levels[-1]["seconds"]
        if recorder.checkpoint.folder and self._unkept > _WORTH_KEEPING:
            recorder.checkpoint.keep(
                "states", {"levels": len(recorder.levels)}, {"states": self._states}
            )
            recorder.phases.end("checkpoint")
            self._unkept = 0.0

    def _resume(self) -> int:
        """Returns the step to go on from."""
        sites, steps = self._samples.sites, 0
        for header, arrays in self._recorder.recalled():
            if not steps and self._denoise:
                # A checkpoint that names no start has the mean of all values, with their spikes.
                start = header["function"].get("start") or self._mean(np.ones_like(self._is_sound))
                self._start_from(np.array(start), self.function.how.is_exact)
            self.function.restore_level(sites.partition, header["function"], arrays)
            steps = header["step"] + 1
        if not steps:
            return 0
        function = self.function
        applied, kept = 0, self._recorder.checkpoint.recall("states")
        if kept and kept[0]["levels"] <= len(function.levels):
            edges = row_edges(self._comm, len(sites.local))
            applied, states = kept[0]["levels"], kept[1]["states"]
            self._states = redistributed(self._comm, states, edges)
        with collectively(self._comm):
            for level in function.levels[applied:]:
                level.improve(sites.local, self._states, function.how)
            self._errors = self._distances(self._states, self._samples.values)
        self._note_safety(function.levels[-1])
        self._recorder.phases.end("resume")
        return steps

    def _note_safety(self, last: Level) -> None:
        winding = self._winding
        self._is_direct = last.is_direct and not (
            winding.are_residuals_safe(self._errors) and winding.is_continuous(last, self._states)
        )

    def _mean(self, is_used: Mask) -> Floats:
        """Return the mean of the marked numbers; on a manifold, that of a sample."""
        values, rows = self._samples.values, self._samples.sites.sample(_SAMPLE)
        sample = gather_everywhere(self._comm, values[rows[is_used[rows]]])
        if isinstance(self._manifold, Euclidean):
            total = reduce_sum(self._comm, (values[is_used] - sample[0]).sum(axis=0))
            return sample[0] + total / reduce_sum(self._comm, np.count_nonzero(is_used))
        whole = Stencils.of_runs(np.array([len(sample)]))
        return self._manifold._means(whole, sample, Averaging())[0]

    def _distances(self, states: Floats, points: Floats) -> Floats:
        manifold = self._manifold
        return (
            manifold.distance(manifold._points_of(states), points) if len(points) else np.empty(0)
        )

    def _quiet_rows(self, plan: Plan, states: Floats, spikes: Spikes, threshold: float) -> Indices:
        """Return the centres that are neither spikes nor among the largest residuals."""
        if plan.rows is None:
            spikes = spikes.among(self._samples, plan.centres, self._manifold)
        rows = slice(None) if plan.rows is None else plan.rows
        is_spike, deviations = spikes.is_spike[rows], spikes.deviations[rows]
        with collectively(self._comm):
            errors = self._distances(states, plan.centres.values)
        is_large = errors > threshold * reduce_max(self._comm, errors[~is_spike].max(initial=0.0))
        if not plan.is_given:
            # Only noise leaves a residual that is about the site's deviation from its neighbours.
            is_large &= spikes.is_noisy & (deviations > errors / 2) & (deviations < 2 * errors)
        return np.flatnonzero(~(is_spike | (is_large & bool(self.function.levels))))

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

    def _level(self, plan: Plan, centres: Halo, states: Floats, values: Floats) -> Level:
        manifold, weighting = self._manifold, plan.weighting
        with collectively(self._comm):
            held = values if self._is_direct else manifold._residuals(states, values)
        level = Level(
            manifold, KernelSum.over(centres, plan.kernel, held), weighting, self._is_direct
        )
        if not weighting.degree:
            return level
        if plan.is_given or not self.function.levels:
            level = self._trials.with_flatness(level)
        elif self.function.levels[0].weighting.flatness == ACROSS["flatness"]:
            level = level.reweighted(**ACROSS)
        return self._trials.with_means(level, plan.is_given)

    @property
    def _trials(self) -> Trials:
        return Trials(self._samples, self._manifold, self._states, self._errors, self._is_sound)

    def _helps(self, level: Level, is_member: Mask, step: int) -> bool:
        """Whether it brings sites that no level has used nearer, by more than chance would."""
        rows = np.flatnonzero(~is_member & self._is_sound)
        rows = rows[self._samples.sites.subset(rows).sample(_WITNESSES)]
        after = self._trials.errors_after(level, rows, Averaging(self.function.how.is_exact))
        # Gains are relative, or a few large errors at the edge would drown all others.
        before = self._errors[rows]
        gains = (before - after) / np.maximum(before + after, np.finfo(float).tiny)
        gains = gather_everywhere(self._comm, gains[np.abs(gains) > 1e-6])
        if len(gains) < _FEWEST_WITNESSES and len(self.function.levels) == step:
            return True  # no level has met noise, and too few sites are left to show any
        return bool(gains.sum() > _SIGNIFICANT * np.linalg.norm(gains))
