"""The choice of a level of high order that opens a fit, and of the nested levels after it.

Polynomial patches open smooth data in up to three dimensions, and a wide kernel opens any data in
more. All calls are collective.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import Nesting, nest
from ...kernels import Kernel, describe, from_description
from ...linalg.patch_sum import PatchSum
from ..column_sets import ColumnSet
from ..model import Header
from ..solver.length_scales import LengthScales
from ..solver.residual_correction import FitSettings, ResidualCorrection
from .kernel_race import Candidate
from .patch_level import PatchLevel
from .smoothness import are_smooth
from .spline_checks import agree_between_sites, errors_of_splines
from .tuning import SMOOTH
from .wide_level import WideLevel, sample_sizes, suits_wide_level

_COARSEST_SPACING = 0.1  # in sides of a patch, whose polynomial has taken all longer waves
_OVERLAP_IN_SPACE = 3.0  # after patches; the usual one takes four times as long, and gains a tenth
_AMPLE = 0.1  # with this RMS error over the tolerance, hardly a site is left for later levels


@dataclass(eq=False)
class Openings:
    """What the groups of one set of columns share. Each part is made when it is first needed.

    `errors` has the estimated RMS error, in its own unit, of each column that `choose` has tried.
    """

    whole: ColumnSet
    errors: dict[int, float] = field(default_factory=dict)
    _wide_levels: dict[int, WideLevel] = field(default_factory=dict)
    _tried: dict[tuple[int, ...], PatchLevel] = field(default_factory=dict)

    @cached_property
    def nesting(self) -> Nesting:
        """The nested sets, which smooth data may never need."""
        self.whole.phases.end("choose")
        nesting = nest(self.whole.samples.sites)
        self.whole.phases.end("thin")
        return nesting

    def choose(self, columns: Indices, settings: FitSettings) -> dict[int, Header]:
        """Return the choices of those among the given columns that gain from an opening."""
        samples, tolerance = self.whole.samples, settings.tolerance
        if suits_wide_level(samples.sites):
            fit = ResidualCorrection(samples.only(columns), settings)
            choices, errors = self._wide_choices(fit.residual, tolerance)
            self.errors.update(zip(columns.tolist(), errors * fit.expansion.units, strict=True))
            pairs = zip(columns.tolist(), choices, strict=True)
            return {column: choice for column, choice in pairs if choice}
        if not len(columns := columns[are_smooth(samples.only(columns))]):
            return {}
        fit = ResidualCorrection(samples.only(columns), settings)
        patches = PatchLevel.fit(start := samples.with_values(fit.residual), tolerance)
        self.errors.update(zip(columns.tolist(), patches.errors * fit.expansion.units, strict=True))
        is_better = agree_between_sites(start, patches, tolerance, settings.embedding.lonlat)
        if (is_better & (patches.errors > tolerance)).any():
            is_better &= patches.errors <= np.maximum(
                errors_of_splines(start, self.nesting), tolerance
            )
        if is_better.all():
            self._tried[tuple(self.whole.columns[columns])] = patches
        return dict.fromkeys(columns[is_better].tolist(), _choice("patches", SMOOTH))

    def open(self, fit: ResidualCorrection, columns: Indices, chosen: Header) -> None:
        """Give the fit of some of all columns its opening, unless it has resumed that."""
        if chosen["opening"] == "wide":
            self._wide(chosen["sample"]).open(
                fit, Candidate(from_description(chosen["kernel"]), chosen["nugget"])
            )
        elif not fit.expansion.corrections:
            start = fit.samples.with_values(fit.residual)
            tried = self._tried.pop(tuple(columns), None)
            (tried or PatchLevel.fit(start, fit.settings.tolerance)).open(fit)

    def finish(self, fit: ResidualCorrection, chosen: Header, scales: LengthScales) -> None:
        """Fit what the opening has left, on the levels that are fine enough to add to it."""
        opening, sites, nesting = fit.expansion.corrections[0], fit.samples.sites, self.nesting
        if isinstance(opening, PatchSum):
            widest = _COARSEST_SPACING * opening.resolutions(sites.local)
            scales = replace(scales, overlap=_OVERLAP_IN_SPACE if sites.local.dim > 2 else None)
        else:
            first = np.searchsorted(nesting.sizes, len(self._wide(chosen["sample"]).points))
            spacing = nesting.spacings[min(int(first), nesting.last_without_twins())]
            widest = np.full(len(sites.local), spacing)
        fine = nesting.no_coarser_than(sites, widest)
        fit.solve(fit.remaining.nested(fit.samples, fine, scales, fit.unresolved))

    def _wide_choices(
        self, residual: Floats, tolerance: float
    ) -> tuple[list[Header | None], Floats]:
        """Return each column's choice and error, on as small a sample as its tolerance allows."""
        choices: list[Header | None] = [None] * residual.shape[1]
        left, errors = np.arange(len(choices)), np.full(len(choices), np.inf)
        *smaller, largest = sample_sizes(self.whole.samples.sites.size, tolerance)
        for size in *smaller, largest:
            winners = self._wide(size).winners(residual[:, left]) if len(left) else []
            for column, winner in zip(left, winners, strict=True):
                if winner and (size == largest or winner.error <= _AMPLE * tolerance):
                    more = {"nugget": winner.candidate.nugget, "sample": size}
                    choices[column] = _choice("wide", winner.candidate.kernel) | more
                    errors[column] = winner.error
            left = left[[not choices[column] for column in left]]
        return choices, errors

    def _wide(self, size: int) -> WideLevel:
        if size not in self._wide_levels:
            self._wide_levels[size] = WideLevel.on(self.whole.samples.sites, size)
        return self._wide_levels[size]


def _choice(opening: str, kernel: Kernel) -> Header:
    return {"kernel": describe(kernel), "smoothing": 0.0, "opening": opening}
