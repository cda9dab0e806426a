"""The course of a quasi fit: the groups of columns, their regions, their levels and reports."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Literal, cast

import numpy as np

from ...arrays import Indices
from ...io.checkpoint import Checkpoint
from ...kernels import Kernel, shape_of
from ...manifolds import Manifold, catalogue
from ...manifolds.euclidean import Euclidean
from ...parallel import Phases, collectively
from ..choices import split_by_choices
from ..column_sets import ColumnSet
from ..fitted import Group
from ..model import Header
from ..recorder import LevelRecorder
from ..records import FitReport
from ..report import LEVEL_HEADING, log_for
from ..samples import Samples
from .fitter import QuasiFitter
from .interpolant import QuasiInterpolant
from .planner import QuasiLevelPlan, QuasiLevelPlanner, spanned_axes
from .regions import Regions
from .screening import may_jump
from .smoothing import smoothed
from .weighting_selection import ALONG


@dataclass(frozen=True, eq=False)
class GroupFitter:
    """The settings of a `QuasiInterpolator`, with no `ratio` for a single scale.

    All methods are collective.
    """

    manifold: Manifold
    kernel: Kernel
    degree: int
    overlap: float | None
    ratio: float | None
    is_karcher: bool
    denoise: float | None
    jumps: Literal["auto"] | float | None

    def groups(self, whole: ColumnSet) -> Iterator[Group]:
        """Fit a column set. Each column of numbers has its own regions, spikes and weighting."""
        is_joint = len(whole.columns) == 1 or not isinstance(self.manifold, Euclidean)
        is_continuous = np.ones(len(whole.columns), bool)
        for column in self._suspects(whole):
            part = whole if is_joint else whole.only(np.array([column]))
            least = None if self.jumps == "auto" else self.jumps
            regions = Regions.find(part.samples, self.manifold, least, bool(self.denoise))
            whole.phases.end("choose")
            if regions:
                is_continuous[slice(None) if is_joint else column] = False
                yield self._piecewise_group(part, regions)
        if is_continuous.any():
            rest = whole.only(np.flatnonzero(is_continuous))
            yield from map(self._group, [rest] if is_joint else self._split(rest))

    def continuous(self, group: Group) -> Group:
        """Return a group as it is without its regions."""
        if not cast(QuasiInterpolant, group.function).regions:
            return group
        comm = group.samples.comm
        with collectively(comm):
            samples = group.samples.with_values(self.manifold._encode(group.samples.values)[0])
        recorder = LevelRecorder(
            samples.sites, log_for(comm, False), Phases(comm), Checkpoint(comm)
        )
        fitter = QuasiFitter(samples, self.manifold, self.is_karcher, self.denoise, recorder)
        fitter.add_levels(self._plans(samples))
        report: FitReport = {**group.report, "levels": recorder.levels}
        return replace(group, function=fitter.function, report=report)

    def _suspects(self, whole: ColumnSet) -> list[int]:
        """Return the columns that may have jumps. Values on a manifold count as column 0."""
        if self.jumps is None or whole.levels or not self.ratio:
            return []

        def screened() -> Header:
            is_real, kept = isinstance(self.manifold, Euclidean), whole.checkpoint
            # A fit of the first release goes on as it began, without regions.
            if kept.recall("level-1") or kept.section(f"group-{first}").recall("level-1"):
                return {"columns": []}
            if self.jumps != "auto" or np.isfinite(self.manifold._certain_jump):
                return {"columns": list(range(len(whole.columns) if is_real else 1))}
            return {"columns": np.flatnonzero(may_jump(whole.samples, self.manifold)).tolist()}

        first = whole.columns[0] + 1
        return whole.checkpoint.remembered("jumps", screened)["columns"]

    def _split(self, whole: ColumnSet) -> Iterable[ColumnSet]:
        # A checkpoint may have levels of all columns together.
        if len(whole.columns) == 1 or whole.checkpoint.recall("level-1"):
            return [whole]
        if self.denoise:
            return map(whole.only, np.arange(len(whole.columns))[:, None])
        if not self.degree:
            return [whole]
        return (part for part, _ in split_by_choices(whole, partial(self._first_weightings, whole)))

    def _first_weightings(self, part: ColumnSet, columns: Indices) -> list[Header]:
        """Return the weighting that each of these columns chooses for the first level."""
        first, recorder = next(iter(self._plans(part.samples, part.levels))), part.recorder()
        choices = []
        for column in columns[:, None]:
            fitter = QuasiFitter(part.samples.only(column), Euclidean(), True, None, recorder)
            own = replace(first, centres=first.centres.only(column))
            choices.append(asdict(fitter.first_weighting(own)))
        return choices

    def _plans(
        self,
        samples: Samples,
        levels: Iterable[tuple[Samples, float]] = (),
        axes: int | None = None,
    ) -> Iterable[QuasiLevelPlan]:
        planner = QuasiLevelPlanner(samples, self.kernel, self.degree, self.overlap)
        if levels:
            return [planner.given(level, support) for level, support in levels]
        return planner.nested(self.ratio, axes) if self.ratio else [planner.single()]

    def _axes_in_use(self, part: ColumnSet, fitter: QuasiFitter) -> int | None:
        """Return how many axes a thin cloud has, if the values do not vary across it.

        Its levels must begin as coarse as in that dimension, or the error grows at its ends. Below
        degree 2, they begin with about as few sites in any case.
        """
        if part.levels or not self.ratio or self.degree < 2:
            return None
        axes = spanned_axes(part.samples.sites, ALONG["flatness"])
        if axes == part.samples.sites.local.dim:
            return None

        def chosen() -> Header:
            if part.checkpoint.recall("level-1"):  # levels without this record count all axes
                return {"axes": None}
            weighting = fitter.first_weighting(next(iter(self._plans(part.samples))))
            return {"axes": axes if weighting.flatness == ALONG["flatness"] else None}

        return part.checkpoint.remembered("spanned-axes", chosen)["axes"]

    def _group(self, part: ColumnSet) -> Group:
        recorder = part.recorder()
        fitter = QuasiFitter(part.samples, self.manifold, self.is_karcher, self.denoise, recorder)
        plans = self._plans(part.samples, part.levels, self._axes_in_use(part, fitter))
        part.announce(LEVEL_HEADING)
        fitter.add_levels(plans)
        fitter.warn_if_unresolved()
        return self._reported(part, fitter, recorder, {})

    def _piecewise_group(self, part: ColumnSet, regions: Regions) -> Group:
        kept = np.flatnonzero(~regions.is_stray)
        measured = samples = part.samples.subset(kept)
        if self.denoise:
            samples = smoothed(measured, self.manifold, regions.labels[kept], self.is_karcher)
        recorder = replace(part, samples=samples).recorder()
        fitter = QuasiFitter(samples, self.manifold, self.is_karcher, None, recorder, regions.map)
        part.announce(f"jumps divide the sites into {regions.count:,} regions\n{LEVEL_HEADING}")
        fitter.add_levels(self._plans(samples))
        fitter.compare_with(measured.values)
        found: FitReport = {
            "points": part.samples.sites.size,
            "regions": regions.count,
            "median_jump": regions.jump,
            "stray_sites": part.samples.sites.size - samples.sites.size,
        }
        return self._reported(part, fitter, recorder, found)

    def _reported(
        self, part: ColumnSet, fitter: QuasiFitter, recorder: LevelRecorder, more: FitReport
    ) -> Group:
        manifold = self.manifold
        report: FitReport = {
            "method": "quasi",
            "kernel": shape_of(self.kernel),
            "degree": self.degree,
            "manifold": None if isinstance(manifold, Euclidean) else catalogue.describe(manifold),
            **recorder.summary(part.repeats, fitter.misfit()),
            **fitter.error_report(are_thinned=not part.levels),
            **more,
        }
        data = part.samples.with_values(manifold._decode(part.samples.values))
        return Group(part.columns, data, fitter.function, report)
