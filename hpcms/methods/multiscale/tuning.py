"""Choosing the kernel and the smoothing by how well they predict sites that they have not seen."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...kernels import Kernel, Wendland
from ..samples import Samples
from .cascade import Recipe
from .scales import Scales
from .trials import PARTS, TOLERANCE, Trials

ROUGH, SMOOTH = Wendland(0), Wendland(1)

_FEWEST_SITES = 16
_COLUMNS = 8
_WINDOWS, _WINDOW_SITES = 16, 768
# The smooth kernel can overshoot in gaps, where no site tells of it. So it must win clearly.
_CLEAR_WIN = 0.95
_NEAR_TIE = 1.01
_SMOOTHING_EXPONENTS = range(-16, 13)  # of √10


def choose_kernel(samples: Samples, recipe: Recipe, scales: Scales) -> Kernel:
    """The rough or the smooth kernel, from trials on a few patches at full resolution."""
    size = samples.sites.size
    if size < _FEWEST_SITES:
        return SMOOTH
    # Consecutive sites in tree order are neighbours in space.
    stride = max(size // _WINDOWS, _WINDOW_SITES)
    rows = np.flatnonzero(samples.sites.numbers % stride < _WINDOW_SITES)
    trials = Trials(samples.rebalanced(rows, _some_columns(samples)), recipe, most_folds=3)
    rough, smooth = trials.errors(
        [replace(scales, kernel=kernel) for kernel in (ROUGH, SMOOTH)], recipe.smoothing
    )
    # A smoothing fit does not overshoot, and its errors are mostly noise that neither predicts.
    margin = _NEAR_TIE if recipe.smoothing else _CLEAR_WIN
    is_exact = rough[0] < 10 * TOLERANCE
    return SMOOTH if is_exact or (smooth <= margin * rough).all() else ROUGH


def choose_smoothing(samples: Samples, recipe: Recipe, scales: Scales) -> float:
    """The power of √10, or zero, with the least root-mean-square error."""
    if samples.sites.size < _FEWEST_SITES:
        return 0.0
    everything = samples.rebalanced(np.arange(len(samples.values)), _some_columns(samples))
    trials = Trials(everything, recipe, most_folds=PARTS)

    @cache
    def error(exponent: int) -> float:
        return trials.errors([scales], 10 ** (exponent / 2))[0, 0]

    best = -2
    for step in (4, 2, 1):
        for direction in (step, -step):
            while best + direction in _SMOOTHING_EXPONENTS and (
                error(best + direction) < error(best) * (1 - 1e-6)
            ):
                best += direction
    return 10 ** (best / 2) if error(best) < trials.errors([scales], 0.0)[0, 0] else 0.0


def _some_columns(samples: Samples) -> np.ndarray:
    count = samples.values.shape[1]
    return np.linspace(0, count - 1, min(count, _COLUMNS)).round().astype(np.intp)
