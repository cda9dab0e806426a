"""Cross-validation of multiscale fits, with the same outcome on any number of ranks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...arrays import Floats, scramble
from ...geometry import Nesting, nest
from ...parallel import bounds_of, collectively, reduce_sum
from ..samples import Samples
from ..solver.length_scales import LengthScales
from ..solver.level_systems import LevelSystem, SystemBuilder, Unresolved
from ..solver.residual_correction import FitSettings, ResidualCorrection

FOLDS = 8  # holding out an eighth leaves the sites' spacing nearly as it is
TOLERANCE = 1e-5  # of the trial fits: three digits fewer than the default save a third of the steps

_ENOUGH_HELD_OUT = 400  # their RMS error is good to about 1 / √800, or 4 %
# Ranks that shared a fit this small would mostly wait for messages, so each takes whole fits.
_FEW_SITES = 16_000
_CROSSOVERS = 24  # they are a factor of two apart if the weights span five powers of ten

# A way to make a fit's levels, as `SystemBuilder.nested` is.
Systems = Callable[
    [SystemBuilder, Samples, Nesting, LengthScales, Unresolved | None], Iterator[LevelSystem]
]


@dataclass(frozen=True, eq=False)
class Fold:
    seen: Samples
    nesting: Nesting
    unseen: Samples

    @classmethod
    def without(cls, index: int, samples: Samples) -> "Fold":
        # The folds alternate along the tree in a shifting order, so none follows a grid line.
        runs, places = np.divmod(samples.sites.numbers, FOLDS)
        is_unseen = (places + (scramble(runs) % np.uint64(FOLDS)).astype(np.intp)) % FOLDS == index
        seen = samples.subset(np.flatnonzero(~is_unseen))
        return cls(seen, nest(seen.sites), samples.subset(np.flatnonzero(is_unseen)))


class CrossValidation:
    """The folds of some samples, which are made as they are needed. All calls are collective."""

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
        self._crossovers = _crossovers(samples)

    def errors(self, candidates: Sequence[LengthScales], smoothing: float) -> Floats:
        """Return the RMS and mean absolute errors up to a factor, in shape (candidates, 2, m).

        A held-out site errs by the fit's error and by its own noise, so its variance is in
        proportion to 1 + c / weight. The errors are standardized with the likeliest c.
        """
        sums = np.zeros((len(candidates), len(self._crossovers), 4, len(self._spread)))
        fits = list(product(range(len(candidates)), self._indices))

        def allreduce_in_place(fits: Sequence[tuple[int, int]]) -> None:
            for candidate, index in fits:
                sums[candidate] += self._error_sums(index, candidates[candidate], smoothing)

        if self._is_copied:
            with collectively(self._comm):
                allreduce_in_place(fits[self._comm.rank :: self._comm.size])
        else:
            allreduce_in_place(fits)
        squares, sizes, logarithms, count = np.moveaxis(reduce_sum(self._comm, sums), 2, 0)
        errors = np.stack([np.sqrt(squares), sizes], axis=2)
        errors *= np.exp(logarithms / np.maximum(count, 1))[:, :, None]
        likeliest = errors.prod(axis=2, keepdims=True).argmin(axis=1, keepdims=True)
        return np.take_along_axis(errors, likeliest, axis=1)[:, 0]

    def _error_sums(self, index: int, scales: LengthScales, smoothing: float) -> Floats:
        """Return sums over this rank's held-out sites, in shape (crossovers, 4, m).

        They are of the squared and the absolute standardized errors, of the logarithms of the
        standard deviations, and of ones.
        """
        if index not in self._folds:
            self._folds[index] = Fold.without(index, self._samples)
        fold, settings = self._folds[index], replace(self._settings, smoothing=smoothing)
        fit = ResidualCorrection(fold.seen, settings)
        fit.solve(self._systems(fit.remaining, fold.seen, fold.nesting, scales, fit.unresolved))
        errors = (fit.expansion.values(fold.unseen.sites.local) - fold.unseen.values) / self._spread
        weights = np.ones(len(errors)) if fold.unseen.weights is None else fold.unseen.weights
        variances = 1 + self._crossovers[:, None] / weights
        sums = variances**-1 @ np.square(errors), variances**-0.5 @ np.abs(errors)
        logarithms = np.log(variances).sum(axis=1, keepdims=True) / 2
        return np.stack(np.broadcast_arrays(*sums, logarithms, len(errors)), axis=1)


def _crossovers(samples: Samples) -> Floats:
    """Return the weights to try as the one whose noise equals a fit's error. Collective."""
    if samples.weights is None:
        return np.zeros(1)
    least, most = bounds_of(samples.comm, samples.weights[:, None])[:, 0]
    return np.geomspace(least / 10, 10 * most, _CROSSOVERS)
