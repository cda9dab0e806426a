"""Fits that leave some sites out, and their errors there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...arrays import Floats, scramble
from ...geometry import Nesting, nest
from ...parallel import bounds_of, collectively, reduce_sum
from ..samples import Samples
from .cascade import Cascade, Recipe
from .scales import Scales

PARTS = 8  # a fold holds out one of them
TOLERANCE = 1e-5

_ENOUGH_HELD_OUT = 400
# Ranks that shared a fit this small would mostly wait for messages, so each takes whole fits.
_FEW_SITES = 16_000


@dataclass(frozen=True, eq=False)
class Fold:
    seen: Samples
    nesting: Nesting
    unseen: Samples

    @classmethod
    def without(cls, part: int, samples: Samples) -> "Fold":
        # Parts take turns along the tree, in a shifting order: no grid line lines up with them.
        runs, places = np.divmod(samples.sites.numbers, PARTS)
        is_unseen = (places + (scramble(runs) % np.uint64(PARTS)).astype(np.intp)) % PARTS == part
        seen = samples.subset(np.flatnonzero(~is_unseen))
        return cls(seen, nest(seen.sites), samples.subset(np.flatnonzero(is_unseen)))


class Trials:
    """Collective, with the same outcome on any number of ranks."""

    def __init__(self, samples: Samples, recipe: Recipe, most_folds: int) -> None:
        self._comm = samples.comm
        self._recipe = replace(recipe, tolerance=TOLERANCE, solver=recipe.solver.plain())
        spread = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)
        self._is_copied = samples.sites.size <= _FEW_SITES
        self._samples = samples.copied() if self._is_copied else samples
        self._parts = range(min(most_folds, -(-_ENOUGH_HELD_OUT * PARTS // samples.sites.size)))
        self._folds: dict[int, Fold] = {}

    def errors(self, candidates: Sequence[Scales], smoothing: float) -> Floats:
        """Shape (candidates, 2, m): root-mean-square and mean absolute errors, up to a factor."""
        sums = np.zeros((len(candidates), 2, len(self._spread)))
        fits = list(product(range(len(candidates)), self._parts))

        def add_up(fits: Sequence[tuple[int, int]]) -> None:
            for index, part in fits:
                sums[index] += self._error_sums(part, candidates[index], smoothing)

        if self._is_copied:
            with collectively(self._comm):
                add_up(fits[self._comm.rank :: self._comm.size])
        else:
            add_up(fits)
        return reduce_sum(self._comm, sums) ** [[0.5], [1]]

    def _error_sums(self, part: int, scales: Scales, smoothing: float) -> list[Floats]:
        """Over this rank's unseen sites."""
        if part not in self._folds:
            self._folds[part] = Fold.without(part, self._samples)
        fold, recipe = self._folds[part], replace(self._recipe, smoothing=smoothing)
        fit = Cascade(fold.seen, recipe).descend(fold.nesting, scales).expansion
        errors = (fit.values(fold.unseen.sites.local) - fold.unseen.values) / self._spread
        return [np.square(errors).sum(axis=0), np.abs(errors).sum(axis=0)]
