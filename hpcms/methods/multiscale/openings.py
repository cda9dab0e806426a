"""The choice of a level of high order that opens a fit, and of the nested levels after it.

Polynomial patches open smooth data in up to three dimensions, and a wide kernel opens any data in
more. All calls are collective.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import Nesting, nest
from ...kernels import Kernel, Matern, describe, from_description
from ...linalg.patch_sum import PatchSum
from ..column_sets import ColumnSet
from ..error_estimate import by_leave_one_out
from ..model import Header
from ..samples import Samples
from ..solver.length_scales import LengthScales
from ..solver.residual_correction import FitSettings, ResidualCorrection
from .kernel_race import Candidate
from .patch_level import PatchLevel
from .smoothness import are_smooth
from .tuning import SMOOTH
from .wide_level import WideLevel, suits_wide_level

_COARSEST_SPACING = 0.1  # in sides of a patch, whose polynomial has taken all longer waves
_OVERLAP_IN_SPACE = 3.0  # after patches; the usual one takes four times as long, and gains a tenth
_LEAST_NUGGET = 1e-13  # it keeps the local systems of a very wide kernel positive definite


@dataclass(eq=False)
class Openings:
    """What the groups of one set of columns share. Each part is made when it is first needed."""

    whole: ColumnSet
    _tried: dict[tuple[int, ...], PatchLevel] = field(default_factory=dict)

    @cached_property
    def nesting(self) -> Nesting:
        """The nested sets, which smooth data may never need."""
        self.whole.phases.end("choose")
        nesting = nest(self.whole.samples.sites)
        self.whole.phases.end("thin")
        return nesting

    @cached_property
    def _wide(self) -> WideLevel:
        return WideLevel.on(self.whole.samples.sites)

    def choose(self, columns: Indices, settings: FitSettings) -> dict[int, Header]:
        """Return the choices of those among the given columns that gain from an opening."""
        samples = self.whole.samples
        if suits_wide_level(samples.sites):
            residual = ResidualCorrection(samples.only(columns), settings).residual
            pairs = zip(columns.tolist(), self._wide.best_candidates(residual), strict=True)
            return {
                column: _choice("wide", best.kernel) | {"nugget": best.nugget}
                for column, best in pairs
                if best
            }
        if not len(columns := columns[are_smooth(samples.only(columns))]):
            return {}
        start = Samples(samples.sites, ResidualCorrection(samples.only(columns), settings).residual)
        patches = PatchLevel.fit(start, settings.tolerance)
        is_better = patches.errors <= settings.tolerance
        if not is_better.all():
            is_better |= patches.errors < self._errors_of_kernels(start)
        if is_better.all():
            self._tried[tuple(self.whole.columns[columns])] = patches
        return dict.fromkeys(columns[is_better].tolist(), _choice("patches", SMOOTH))

    def open(self, fit: ResidualCorrection, columns: Indices, chosen: Header) -> None:
        """Give the fit of some of all columns its opening, unless it has resumed that."""
        if chosen["opening"] == "wide":
            self._wide.open(fit, Candidate(from_description(chosen["kernel"]), chosen["nugget"]))
        elif not fit.expansion.corrections:
            start = Samples(fit.samples.sites, fit.residual)
            tried = self._tried.pop(tuple(columns), None)
            (tried or PatchLevel.fit(start, fit.settings.tolerance)).open(fit)

    def finish(self, fit: ResidualCorrection, scales: LengthScales) -> None:
        """Fit what the opening has left, on the levels that are fine enough to add to it."""
        opening, sites, nesting = fit.expansion.corrections[0], fit.samples.sites, self.nesting
        if isinstance(opening, PatchSum):
            widest = _COARSEST_SPACING * opening.resolutions(sites.local)
            scales = replace(scales, overlap=_OVERLAP_IN_SPACE if sites.local.dim > 2 else None)
        else:
            first = np.searchsorted(nesting.sizes, len(self._wide.points))
            spacing = nesting.spacings[min(int(first), nesting.last_without_twins())]
            widest = np.full(len(sites.local), spacing)
        fine = nesting.no_coarser_than(sites, widest)
        fit.solve(fit.remaining.nested(fit.samples, fine, scales, fit.unresolved))

    def _errors_of_kernels(self, samples: Samples) -> Floats:
        """Estimate the errors of nested levels alone, by those of local cubic splines.

        Patches lose to them at peaks and kinks, which leave ripples too short for any later level.
        """
        level = self.nesting.last_without_twins()
        spaced = samples.subset(self.nesting.members(level))
        kernel, nesting = Matern(1.5, samples.sites.partition.diameter), self.nesting.up_to(level)
        return by_leave_one_out(spaced.sites, nesting, kernel, _LEAST_NUGGET, spaced.values, None)


def _choice(opening: str, kernel: Kernel) -> Header:
    return {"kernel": describe(kernel), "smoothing": 0.0, "opening": opening}
