"""Choosing the kernel and the smoothing by how well they predict sites that they have not seen."""

from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...kernels import Kernel, Wendland
from ..samples import Samples
from .cascade import Recipe
from .scales import Scales
from .trials import PARTS, TOLERANCE, Trials

ROUGH, SMOOTH = Wendland(0), Wendland(1)

_FEWEST_SITES = 16
_WINDOWS, _WINDOW_SITES = 16, 768
# The smooth kernel can overshoot in gaps, where no site tells of it. So it must win clearly.
_CLEAR_WIN = 0.95
_NEAR_TIE = 1.01
_SMOOTHING_EXPONENTS = range(-16, 13)  # of √10


def tuned(
    samples: Samples,
    recipe: Recipe,
    scales: Scales,
    smoothing: float | Literal["auto"],
    chooses_kernel: bool,
) -> list[tuple[Kernel, float]]:
    """Each column's kernel and smoothing. Collective."""

    def smoothings_for(columns: Indices, kernel: Kernel) -> Floats:
        if smoothing == "auto" and len(columns) and samples.sites.size >= _FEWEST_SITES:
            return _best_smoothings(samples.only(columns), recipe, replace(scales, kernel=kernel))
        return np.full(len(columns), 0.0 if smoothing == "auto" else smoothing)

    smoothings = smoothings_for(np.arange(samples.values.shape[1]), scales.kernel)
    is_rough = np.zeros(len(smoothings), bool)
    if chooses_kernel and samples.sites.size >= _FEWEST_SITES:
        for value in np.unique(smoothings):
            columns = np.flatnonzero(smoothings == value)
            is_rough[columns] = _are_rough(samples.only(columns), recipe, scales, float(value))
        smoothings[is_rough] = smoothings_for(np.flatnonzero(is_rough), ROUGH)
    kernels = [ROUGH if rough else scales.kernel for rough in is_rough]
    return list(zip(kernels, smoothings.tolist(), strict=True))


def _are_rough(samples: Samples, recipe: Recipe, scales: Scales, smoothing: float) -> Mask:
    """Which columns want the rough kernel, from trials on a few patches at full resolution."""
    # Consecutive sites in tree order are neighbours in space.
    stride = max(samples.sites.size // _WINDOWS, _WINDOW_SITES)
    rows = np.flatnonzero(samples.sites.numbers % stride < _WINDOW_SITES)
    trials = Trials(samples.rebalanced(rows), recipe, most_folds=3)
    rough, smooth = trials.errors(
        [replace(scales, kernel=kernel) for kernel in (ROUGH, SMOOTH)], smoothing
    )
    # A smoothing fit does not overshoot, and its errors are mostly noise that neither predicts.
    margin = _NEAR_TIE if scales.averaging(smoothing) == 1 else _CLEAR_WIN
    is_exact = rough[0] < 10 * TOLERANCE
    return ~(is_exact | (smooth <= margin * rough).all(axis=0))


def _best_smoothings(samples: Samples, recipe: Recipe, scales: Scales) -> Floats:
    """For each column the power of √10, or zero, with the least error at held-out sites.

    The error is the product of the RMS and the mean absolute error. With heavy tails, a few sites
    decide the RMS error, which is then too uncertain to tell near ties apart.
    """
    trials = Trials(samples.rebalanced(np.arange(len(samples.values))), recipe, most_folds=PARTS)
    interpolating = trials.errors([scales], 0.0)[0].prod(axis=0)

    @cache
    def errors(exponent: int) -> Floats:
        return trials.errors([scales], 10 ** (exponent / 2))[0].prod(axis=0)

    def best_for(column: int) -> float:
        best = -2
        for step in (4, 2, 1):
            for direction in (step, -step):
                while best + direction in _SMOOTHING_EXPONENTS and (
                    errors(best + direction)[column] < errors(best)[column] * (1 - 1e-6)
                ):
                    best += direction
        return 10 ** (best / 2) if errors(best)[column] < interpolating[column] else 0.0

    return np.array([best_for(column) for column in range(len(interpolating))])
