"""Cross-validation of multiscale fits, with the same outcome on any number of ranks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...arrays import Floats, Indices, scramble
from ...geometry import Nesting, nest
from ...parallel import bounds_of, collectively, reduce_sum
from ..samples import Samples
from ..solver.cell_means import local_shares
from ..solver.length_scales import LengthScales
from ..solver.level_systems import LevelSystem, SystemBuilder, Unresolved
from ..solver.residual_correction import FitSettings, ResidualCorrection

FOLDS = 8  # holding out an eighth leaves the sites' spacing nearly as it is
TOLERANCE = 1e-5  # of the trial fits: three digits fewer than the default save a third of the steps

_ENOUGH_HELD_OUT = 400  # their RMS error is good to about 1 / √800, or 4 %
# Ranks that shared a fit this small would mostly wait for messages, so each takes whole fits.
_FEW_SITES = 16_000

# A way to make a fit's levels, as `SystemBuilder.nested` is.
Systems = Callable[
    [SystemBuilder, Samples, Nesting, LengthScales, Unresolved | None], Iterator[LevelSystem]
]


@dataclass(frozen=True, eq=False)
class Fold:
    seen: Samples
    nesting: Nesting
    unseen: Samples
    unseen_rows: Indices

    @classmethod
    def without(cls, index: int, samples: Samples) -> "Fold":
        # The folds alternate along the tree in a shifting order, so none follows a grid line.
        runs, places = np.divmod(samples.sites.numbers, FOLDS)
        is_unseen = (places + (scramble(runs) % np.uint64(FOLDS)).astype(np.intp)) % FOLDS == index
        seen = samples.subset(np.flatnonzero(~is_unseen))
        rows = np.flatnonzero(is_unseen)
        return cls(seen, nest(seen.sites), samples.subset(rows), rows)


class CrossValidation:
    """The folds of some samples, which are made as they are needed. All calls are collective.

    With weights, a held-out site's error counts by its `local_shares`.
    """

    def __init__(
        self,
        samples: Samples,
        settings: FitSettings,
        most_folds: int,
        systems: Systems = SystemBuilder.nested,
    ) -> None:
        self._comm, self._systems = samples.comm, systems
        self._settings = replace(
            settings, tolerance=TOLERANCE, solver=settings.solver.with_defaults()
        )
        spread = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)
        self._is_copied = samples.sites.size <= _FEW_SITES
        self._samples = samples.copied() if self._is_copied else samples
        self._indices = range(min(most_folds, -(-_ENOUGH_HELD_OUT * FOLDS // samples.sites.size)))
        self._folds: dict[int, Fold] = {}
        self._shares = np.ones(len(self._samples.values))
        if (weights := self._samples.weights) is not None:
            self._shares = local_shares(self._samples.sites, nest(self._samples.sites), weights)

    def errors(self, candidates: Sequence[LengthScales], smoothing: float) -> Floats:
        """Return the RMS and mean absolute errors up to a factor, in shape (candidates, 2, m)."""
        return self._sums(candidates, smoothing)[:, :2] ** [[0.5], [1]]

    def rms_errors(self, scales: LengthScales, smoothing: float) -> Floats:
        """Return each column's RMS error in its own unit."""
        squares, _, count = self._sums([scales], smoothing)[0]
        return self._spread * np.sqrt(squares / count)

    def _sums(self, candidates: Sequence[LengthScales], smoothing: float) -> Floats:
        sums = np.zeros((len(candidates), 3, len(self._spread)))
        fits = list(product(range(len(candidates)), self._indices))

        def allreduce_in_place(fits: Sequence[tuple[int, int]]) -> None:
            for candidate, index in fits:
                sums[candidate] += self._error_sums(index, candidates[candidate], smoothing)

        if self._is_copied:
            with collectively(self._comm):
                allreduce_in_place(fits[self._comm.rank :: self._comm.size])
        else:
            allreduce_in_place(fits)
        return reduce_sum(self._comm, sums)

    def _error_sums(self, index: int, scales: LengthScales, smoothing: float) -> list[Floats]:
        """Sum the squared errors, the absolute errors and ones over this rank's held-out sites."""
        if index not in self._folds:
            self._folds[index] = Fold.without(index, self._samples)
        fold, settings = self._folds[index], replace(self._settings, smoothing=smoothing)
        fit = ResidualCorrection(fold.seen, settings)
        fit.solve(self._systems(fit.remaining, fold.seen, fold.nesting, scales, fit.unresolved))
        errors = (fit.expansion.values(fold.unseen.sites.local) - fold.unseen.values) / self._spread
        terms = np.square(errors), np.abs(errors), np.ones_like(errors)
        return [self._shares[fold.unseen_rows] @ term for term in terms]
