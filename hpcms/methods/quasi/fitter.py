"""The residual correction loop of multiscale quasi-interpolation.

This is Algorithm 1 of Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of
scattered scalar- and manifold-valued functions", and their Algorithm 2 on a manifold, started from
the mean of the data. The threshold for denoising is from their Section 6.5.3.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from math import sqrt

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import Halo
from ...geometry.crowding import mean_neighbours
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils
from ...parallel import (
    allgather_rows,
    collectively,
    ownership_ranges,
    redistributed,
    reduce_max,
    reduce_sum,
)
from ..recorder import LevelRecorder
from ..records import FitReport, LevelReport
from ..samples import Samples
from ..stored_terms import StoredSites
from .accuracy import QuasiAccuracy
from .interpolant import QuasiInterpolant, stored_level
from .level import QuasiLevel, Weighting
from .planner import QuasiLevelPlan
from .region_map import RegionMap
from .site_weights import SiteWeights, factors_of
from .spikes import Spikes
from .weighting_selection import ACROSS, WeightingSelector
from .winding import WindingCheck

_SAMPLE = 2048  # sites for the initial mean, which the levels correct anyway
_HELD_OUT = 16384  # sites that validate a level; more would detect smaller gains, at more cost
_FEWEST_HELD_OUT = 32  # with fewer, a real gain may not stand out from chance
_SIGNIFICANT = 2.0  # standard errors, which chance exceeds about once in 40 times
_NO_GAIN = 1e-6  # a smaller relative gain means that the level has not reached the site
_WORTH_KEEPING = 2.0  # seconds of work; less is cheap to redo, and not worth writing the states


class QuasiFitter:
    """A fit in progress, with the approximation's state and error at each site.

    The samples' values are points of the manifold. With `regions`, the levels must be nested. All
    methods are collective.
    """

    def __init__(
        self,
        samples: Samples,
        manifold: Manifold,
        is_karcher: bool,
        denoise: float | None,
        recorder: LevelRecorder,
        regions: RegionMap | None = None,
    ) -> None:
        self._map = regions
        self._samples, self._manifold, self._comm = samples, manifold, samples.comm
        self._is_karcher, self._denoise, self._recorder = is_karcher, denoise, recorder
        self._unsaved_seconds = 0.0  # of work since the states were last checkpointed
        self._spikes = Spikes.find(samples, manifold) if denoise else None
        count = len(samples.values)
        self._is_inlier = ~self._spikes.is_spike if self._spikes else np.ones(count, bool)
        self._site_weights = SiteWeights.of(samples)
        recorder.shares = self._site_weights.shares if self._site_weights else None
        self._accuracy = QuasiAccuracy(samples, manifold, self._is_inlier, recorder.shares)
        self._start_from(self._mean(self._is_inlier))

    def add_levels(self, plans: Iterable[QuasiLevelPlan]) -> None:
        """Fit the planned levels, after restoring those that the checkpoint holds."""
        for step, plan in islice(enumerate(plans), self._resume(), None):
            self._add_level(step, plan)

    def warn_if_unresolved(self) -> None:
        """Warn of values that turn too fast for the sites, unless they jump between regions."""
        # Means that have not converged give their own warning, with the same cause.
        is_converged = not reduce_max(self._comm, self.function.averaging.unconverged)
        if is_converged and self.function.levels[0].is_direct and not self._map:
            self._winding.warn_if_unresolved(self._errors)

    def _start_from(self, start: Floats) -> None:
        samples, manifold = self._samples, self._manifold
        self.function = QuasiInterpolant(
            manifold, start, [], Averaging(self._is_karcher), self._map
        )
        with collectively(self._comm):
            self._states, self._regions = self.function.initial(samples.sites.local)
            self._errors = manifold._misfits(self._states, samples.values)
        self._winding = WindingCheck(
            samples, manifold, self._is_inlier, self._is_karcher, self._regions
        )
        self._is_direct = not self._winding.are_residuals_safe(self._errors)

    def _add_level(self, step: int, plan: QuasiLevelPlan) -> None:
        """Fit and record one level. Denoising may drop some of its centres, or the whole level."""
        centres, function, rows = plan.centres, self.function, plan.rows
        with collectively(self._comm):
            is_known = plan.rows is not None
            states = self._states[plan.rows] if is_known else function.states(centres.sites.local)
        if self._denoise and self._spikes:
            kept = self._denoised_rows(plan, states, self._spikes, self._denoise)
            if reduce_sum(self._comm, len(kept)):
                centres, states = centres.subset(kept), states[kept]
                rows = None if rows is None else rows[kept]
            elif function.levels:
                return
        halo = Halo(centres.sites, plan.kernel.length_scale)
        level = self._build_level(replace(plan, centres=centres, rows=rows), halo, states)
        is_member = plan.is_member
        if self._denoise and is_member is not None and not self._has_gain(level, is_member, step):
            return
        report = self._apply(level) | {
            "length_scale": level.terms.radius,
            "entries_per_row": mean_neighbours(centres.sites, level.terms.radius),
            "dropped": plan.centres.sites.size - centres.sites.size,
        }
        self._update_is_direct(level)
        errors = self._accuracy.at_sites(self._states, self._errors)
        self._recorder.record(report, halo, plan.members or halo, is_member, errors)
        self._recorder.keep(step, partial(stored_level, level=level), start=function.start.tolist())
        self._keep_states()

    def compare_with(self, values: Floats) -> None:
        """Take the misfit and the errors against other values at the same sites."""
        self._accuracy = replace(self._accuracy, samples=self._samples.with_values(values))
        with collectively(self._comm):
            self._errors = self._manifold._misfits(self._states, values)

    def misfit(self) -> tuple[float, float]:
        """Return the root mean square and the maximum of the distances to the data."""
        largest = reduce_max(self._comm, self._errors.max(initial=0.0))
        scaled = self._errors / (largest or 1.0)
        squares = reduce_sum(self._comm, scaled @ scaled)
        return largest * sqrt(squares / self._samples.sites.size), largest

    def error_report(self, are_thinned: bool) -> FitReport:
        """Return the report's entries on the estimated error."""
        misfits = self._accuracy.at_sites(self._states, self._errors)
        return self._accuracy.report(self.function, self._recorder, misfits, are_thinned)

    def first_weighting(self, plan: QuasiLevelPlan) -> Weighting:
        """Return the weighting that the values choose for a first level, without adding it."""
        centres = plan.centres
        states, _ = self.function.initial(centres.sites.local)
        halo = Halo(centres.sites, plan.kernel.length_scale)
        return self._build_level(plan, halo, states).weighting

    def _keep_states(self) -> None:
        """Checkpoint the states, since recomputing them would cost as much as the fit so far."""
        recorder = self._recorder
        self._unsaved_seconds += recorder.levels[-1]["seconds"]
        if recorder.checkpoint.folder and self._unsaved_seconds > _WORTH_KEEPING:
            recorder.checkpoint.keep(
                "states", {"levels": len(recorder.levels)}, {"states": self._states}
            )
            recorder.phases.end("checkpoint")
            self._unsaved_seconds = 0.0

    def _resume(self) -> int:
        """Restore the checkpoint's levels and states, and return the index of the next plan."""
        sites, steps = self._samples.sites, 0
        for header, arrays in self._recorder.resumed_levels():
            if not steps and self._denoise:
                # A checkpoint without a start began from the mean of all values, spikes included.
                start = header["function"].get("start") or self._mean(np.ones_like(self._is_inlier))
                self._start_from(np.array(start))
            self.function.restore_level(StoredSites.of(sites), header["function"], arrays)
            steps = header["step"] + 1
        if not steps:
            return 0
        function = self.function
        applied, kept = 0, self._recorder.checkpoint.recall("states")
        if kept and kept[0]["levels"] <= len(function.levels):
            edges = ownership_ranges(self._comm, len(sites.local))
            applied, states = kept[0]["levels"], kept[1]["states"]
            self._states = redistributed(self._comm, states, edges)
        with collectively(self._comm):
            for level in function.levels[applied:]:
                level.apply(sites.local, self._states, function.averaging, self._regions)
            self._errors = self._manifold._misfits(self._states, self._samples.values)
        self._update_is_direct(function.levels[-1])
        self._recorder.phases.end("resume")
        return steps

    def _update_is_direct(self, last: QuasiLevel) -> None:
        """Decide whether the next level must still average values instead of residuals."""
        winding = self._winding
        self._is_direct = last.is_direct and not (
            winding.are_residuals_safe(self._errors) and winding.is_continuous(last, self._states)
        )

    def _mean(self, is_used: Mask) -> Floats:
        """Return the mean of the marked values, or on a manifold the mean of a sample of them."""
        values, rows = self._samples.values, self._samples.sites.sample(_SAMPLE)
        weights = np.ones(len(values)) if self._samples.weights is None else self._samples.weights
        sample = allgather_rows(self._comm, values[rows := rows[is_used[rows]]])
        if isinstance(self._manifold, Euclidean):
            offsets = (values[is_used] - sample[0]) * weights[is_used, None]
            total = reduce_sum(self._comm, offsets.sum(axis=0))
            return sample[0] + total / reduce_sum(self._comm, weights[is_used].sum())
        weights = allgather_rows(self._comm, weights[rows])
        whole = Stencils.of_runs(np.array([len(sample)]), weights / weights.sum())
        return self._manifold._means(whole, sample, Averaging())[0]

    def _denoised_rows(
        self, plan: QuasiLevelPlan, states: Floats, spikes: Spikes, threshold: float
    ) -> Indices:
        """Return the centres that are neither spikes nor among the largest residuals."""
        if plan.rows is None:
            spikes = spikes.among(self._samples, plan.centres, self._manifold)
        rows = slice(None) if plan.rows is None else plan.rows
        is_spike, deviations = spikes.is_spike[rows], spikes.deviations[rows]
        with collectively(self._comm):
            errors = self._manifold._misfits(states, plan.centres.values)
        is_large = errors > threshold * reduce_max(self._comm, errors[~is_spike].max(initial=0.0))
        if not plan.is_given:
            # Only noise leaves a residual that is about the site's deviation from its neighbours.
            is_large &= spikes.is_noisy & (deviations > errors / 2) & (deviations < 2 * errors)
        return np.flatnonzero(~(is_spike | (is_large & bool(self.function.levels))))

    def _apply(self, level: QuasiLevel) -> LevelReport:
        """Append the level, correct the states at all sites, and return entries for its report."""
        comm, values, averaging = self._comm, self._samples.values, Averaging(self._is_karcher)
        with collectively(comm):
            rows = level.apply(self._samples.sites.local, self._states, averaging, self._regions)
            self._errors[rows] = self._manifold._misfits(self._states[rows], values[rows])
        self.function.levels.append(level)
        self.function.averaging.unconverged += averaging.unconverged
        if not np.isfinite((misfit := self.misfit())[0]):
            raise ValueError(f"the manifold {type(self._manifold).__name__} has returned NaN")
        return {
            "residual": misfit[0],
            "iterations": reduce_max(comm, averaging.steps),
            "unconverged_means": reduce_sum(comm, averaging.unconverged),
            "lowered_degrees": reduce_sum(comm, averaging.lowered),
        }

    def _build_level(self, plan: QuasiLevelPlan, centres: Halo, states: Floats) -> QuasiLevel:
        """Return the planned level with its residuals, and with a weighting that suits the data."""
        manifold, weighting, values = self._manifold, plan.weighting, plan.centres.values
        with collectively(self._comm):
            coefficients = values if self._is_direct else manifold._residuals(states, values)
        terms = KernelSum.over(centres, plan.kernel, coefficients)
        level = QuasiLevel(manifold, terms, weighting, self._is_direct)
        if (factors := factors_of(plan, self._site_weights)) is not None:
            level = replace(level, factors=centres.extend(factors))
        if self._regions is not None:
            level = replace(level, regions=centres.extend(self._regions[plan.rows]))
        if not weighting.degree:
            return level
        if self._map:
            pass  # the first level has too few centres in a region to tell the shape of the cloud
        elif plan.is_given or not self.function.levels:
            level = self._selector.with_flatness(level)
        elif self.function.levels[0].weighting.flatness == ACROSS["flatness"]:
            level = level.with_weighting(**ACROSS)
        return self._selector.with_convergent_means(level, plan.is_given)

    @property
    def _selector(self) -> WeightingSelector:
        return WeightingSelector(
            self._samples,
            self._manifold,
            self._states,
            self._errors,
            self._is_inlier,
            self._regions,
        )

    def _has_gain(self, level: QuasiLevel, is_member: Mask, step: int) -> bool:
        """Return whether the level significantly lowers the errors at the sites not yet used."""
        rows = np.flatnonzero(~is_member & self._is_inlier)
        rows = rows[self._samples.sites.subset(rows).sample(_HELD_OUT)]
        after = self._selector.errors_after(level, rows, Averaging(self._is_karcher))
        # Gains are relative, or a few large errors at the boundary would drown all others.
        before = self._errors[rows]
        gains = (before - after) / np.maximum(before + after, np.finfo(float).tiny)
        is_reached = np.abs(gains) > _NO_GAIN
        if self._site_weights:
            gains *= np.sqrt(self._site_weights.shares[rows])
        gains = allgather_rows(self._comm, gains[is_reached])
        if len(gains) < _FEWEST_HELD_OUT and len(self.function.levels) == step:
            return True  # no level has met noise, and too few sites are left to show any
        return bool(gains.sum() > _SIGNIFICANT * np.linalg.norm(gains))
