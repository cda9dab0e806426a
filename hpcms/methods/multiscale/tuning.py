"""Choosing the kernel and the smoothing of a multiscale fit by cross-validation."""

from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...kernels import Kernel, Wendland
from ..samples import Samples
from ..solver.length_scales import LengthScales
from ..solver.residual_correction import FitSettings
from .cross_validation import FOLDS, TOLERANCE, CrossValidation

ROUGH, SMOOTH = Wendland(0), Wendland(1)  # smoother ones need far more steps of CG

FEWEST_SITES = 16  # a fold then holds out two
_WINDOWS, _WINDOW_SITES = 16, 768  # few enough in all for every rank to copy them
_WINDOW_FOLDS = 3  # of a small cloud; the two kernels differ by more than further folds would show
# The smooth kernel can overshoot in gaps, where no site tells of it, so it must win by 5 %. With
# smoothing it does not, and the errors are mostly noise, so it may lose by 1 %.
_CLEAR_WIN, _NEAR_TIE = 0.95, 1.01
_SMOOTHING_EXPONENTS = range(-16, 13)  # of √10: from an interpolant to little more than the trend


def choose_settings(
    samples: Samples,
    settings: FitSettings,
    scales: LengthScales,
    smoothing: float | Literal["auto"],
    chooses_kernel: bool,
) -> list[tuple[Kernel, float]]:
    """Return each column's kernel and smoothing. Collective."""

    def smoothings_for(columns: Indices, kernel: Kernel) -> Floats:
        if smoothing == "auto" and len(columns) and samples.sites.size >= FEWEST_SITES:
            return _best_smoothings(samples.only(columns), settings, replace(scales, kernel=kernel))
        return np.full(len(columns), 0.0 if smoothing == "auto" else smoothing)

    smoothings = smoothings_for(np.arange(samples.values.shape[1]), scales.kernel)
    is_rough = np.zeros(len(smoothings), bool)
    if chooses_kernel and samples.sites.size >= FEWEST_SITES:
        for value in np.unique(smoothings):
            columns = np.flatnonzero(smoothings == value)
            is_rough[columns] = _are_rough(samples.only(columns), settings, scales, float(value))
        smoothings[is_rough] = smoothings_for(np.flatnonzero(is_rough), ROUGH)
    kernels = [ROUGH if rough else scales.kernel for rough in is_rough]
    return list(zip(kernels, smoothings.tolist(), strict=True))


def _are_rough(
    samples: Samples, settings: FitSettings, scales: LengthScales, smoothing: float
) -> Mask:
    """Tell which columns want the rough kernel, from a few windows at full resolution."""
    # Consecutive sites in tree order are neighbours in space.
    stride = max(samples.sites.size // _WINDOWS, _WINDOW_SITES)
    rows = np.flatnonzero(samples.sites.numbers % stride < _WINDOW_SITES)
    validation = CrossValidation(samples.rebalanced(rows), settings, most_folds=_WINDOW_FOLDS)
    rough, smooth = validation.errors(
        [replace(scales, kernel=kernel) for kernel in (ROUGH, SMOOTH)], smoothing
    )
    margin = _NEAR_TIE if scales.averaging(smoothing) == 1 else _CLEAR_WIN
    is_exact = rough[0] < 10 * TOLERANCE
    return ~(is_exact | (smooth <= margin * rough).all(axis=0))


def _best_smoothings(samples: Samples, settings: FitSettings, scales: LengthScales) -> Floats:
    """Return for each column the power of √10, or zero, with the least held-out error.

    The error is the product of the RMS and the mean absolute error. With heavy tails, a few sites
    decide the RMS error, which is then too uncertain to tell near ties apart.
    """
    validation = CrossValidation(
        samples.rebalanced(np.arange(len(samples.values))), settings, most_folds=FOLDS
    )
    interpolating = validation.errors([scales], 0.0)[0].prod(axis=0)

    @cache
    def errors(exponent: int) -> Floats:
        return validation.errors([scales], 10 ** (exponent / 2))[0].prod(axis=0)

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
