"""Choosing the kernel and the smoothing by how well they predict sites that they have not seen."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...arrays import Floats, scramble
from ...geometry import Nesting, nest
from ...kernels import Kernel, Wendland
from ...parallel import bounds_of, reduce_sum
from ..samples import Samples
from .cascade import Cascade, Recipe
from .scales import Scales

ROUGH, SMOOTH = Wendland(0), Wendland(1)

_FEWEST_SITES = 16
_PARTS = 8  # a fold holds out one of them
_ENOUGH_HELD_OUT = 400
_COLUMNS = 8
_WINDOWS, _WINDOW_SITES = 16, 768
_TRIAL_TOLERANCE = 1e-5
# The smooth kernel can overshoot in gaps, where no site tells of it. So it must win clearly.
_CLEAR_WIN = 0.95
_NEAR_TIE = 1.01
_SMOOTHING_EXPONENTS = range(-16, 13)  # of √10


@dataclass(frozen=True, eq=False)
class Fold:
    seen: Samples
    nesting: Nesting
    unseen: Samples


class Trials:
    """Fits that leave some sites out. Collective, with the same outcome on any number of ranks."""

    def __init__(self, samples: Samples, recipe: Recipe, most_folds: int) -> None:
        self._recipe = replace(
            recipe, tolerance=_TRIAL_TOLERANCE, solver=replace(recipe.solver, private=True)
        )
        spread = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)
        # Parts take turns along the tree, in a shifting order: no grid line lines up with them.
        runs, places = np.divmod(samples.sites.numbers, _PARTS)
        parts = (places + (scramble(runs) % np.uint64(_PARTS)).astype(np.intp)) % _PARTS
        self._folds = []
        for part in range(min(most_folds, -(-_ENOUGH_HELD_OUT * _PARTS // samples.sites.size))):
            seen = samples.subset(np.flatnonzero(parts != part))
            unseen = samples.subset(np.flatnonzero(parts == part))
            self._folds.append(Fold(seen, nest(seen.sites), unseen))

    def errors(self, scales: Scales, smoothing: float) -> Floats:
        """The root-mean-square and the mean absolute error, up to a common factor."""
        recipe = replace(self._recipe, smoothing=smoothing)
        sums = np.zeros(2)
        for fold in self._folds:
            fit = Cascade(fold.seen, recipe, log=None).descend(fold.nesting, scales).expansion
            errors = (fit.values(fold.unseen.sites.local) - fold.unseen.values) / self._spread
            sums += reduce_sum(fold.seen.comm, [np.square(errors).sum(), np.abs(errors).sum()])
        return sums ** [0.5, 1]


def choose_kernel(samples: Samples, recipe: Recipe, scales: Scales) -> Kernel:
    """The rough or the smooth kernel, from trials on a few patches at full resolution."""
    size = samples.sites.size
    if size < _FEWEST_SITES:
        return SMOOTH
    # Consecutive sites in tree order are neighbours in space.
    stride = max(size // _WINDOWS, _WINDOW_SITES)
    rows = np.flatnonzero(samples.sites.numbers % stride < _WINDOW_SITES)
    trials = Trials(samples.rebalanced(rows, _some_columns(samples)), recipe, most_folds=3)
    rough, smooth = (
        trials.errors(replace(scales, kernel=kernel), recipe.smoothing)
        for kernel in (ROUGH, SMOOTH)
    )
    # A smoothing fit does not overshoot, and its errors are mostly noise that neither predicts.
    margin = _NEAR_TIE if recipe.smoothing else _CLEAR_WIN
    is_exact = rough[0] < 10 * _TRIAL_TOLERANCE
    return SMOOTH if is_exact or (smooth <= margin * rough).all() else ROUGH


def choose_smoothing(samples: Samples, recipe: Recipe, scales: Scales) -> float:
    """The power of √10, or zero, with the least root-mean-square error."""
    if samples.sites.size < _FEWEST_SITES:
        return 0.0
    everything = samples.rebalanced(np.arange(len(samples.values)), _some_columns(samples))
    trials = Trials(everything, recipe, most_folds=_PARTS)

    @cache
    def error(exponent: int) -> float:
        return trials.errors(scales, 10 ** (exponent / 2))[0]

    best = -2
    for step in (4, 2, 1):
        for direction in (step, -step):
            while best + direction in _SMOOTHING_EXPONENTS and (
                error(best + direction) < error(best) * (1 - 1e-6)
            ):
                best += direction
    return 10 ** (best / 2) if error(best) < trials.errors(scales, 0.0)[0] else 0.0


def _some_columns(samples: Samples) -> np.ndarray:
    count = samples.values.shape[1]
    return np.linspace(0, count - 1, min(count, _COLUMNS)).round().astype(np.intp)
