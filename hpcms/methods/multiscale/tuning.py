"""Choosing the kernel and the smoothing of a multiscale fit by cross-validation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...kernels import Kernel, Wendland
from ...parallel import bounds_of, reduce_sum
from ..samples import Samples
from ..solver.length_scales import LengthScales
from ..solver.residual_correction import FitSettings
from ..weights import mean_weight
from .cross_validation import FOLDS, TOLERANCE, CrossValidation, Systems

ROUGH, SMOOTH = Wendland(0), Wendland(1)  # smoother ones need far more steps of CG

FEWEST_SITES = 16  # a fold then holds out two
_WINDOWS, _WINDOW_SITES = 16, 768  # few enough in all for every rank to copy them
_WINDOW_FOLDS = 3  # of a small cloud; the two kernels differ by more than further folds would show
# The smooth kernel can overshoot in gaps, where no site tells of it, so it must win by 5 %. With
# smoothing it does not, and the errors are mostly noise, so it may lose by 1 %.
_CLEAR_WIN, _NEAR_TIE = 0.95, 1.01
# Powers of √10: the smoothing of an interpolant, the first one tried, and that of a mere trend.
_LEAST_EXPONENT, _FIRST_EXPONENT, _MOST_EXPONENT = -16, -2, 12
_REFINEMENTS = range(-3, 4)  # of √10; a kernel twice as wide changes the best smoothing less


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


def refined_smoothing(
    samples: Samples, settings: FitSettings, scales: LengthScales, start: float, systems: Systems
) -> tuple[float, float]:
    """Return one column's least error near the smoothing `start`, and its place. Collective."""
    every = samples.rebalanced(np.arange(len(samples.values)))
    validation = CrossValidation(every, settings, FOLDS, systems)

    @cache
    def error(exponent: int) -> float:
        return float(validation.errors([scales], start * 10 ** (exponent / 2)).prod())

    best = _descend(error, 0, (1,), _REFINEMENTS)
    return error(best), start * 10 ** (best / 2)


def held_out_errors(
    samples: Samples,
    settings: FitSettings,
    scales: LengthScales,
    smoothing: float,
    systems: Systems,
) -> Floats:
    """Return each column's RMS error at held-out sites, in its own unit. Collective."""
    every = samples.rebalanced(np.arange(len(samples.values)))
    return CrossValidation(every, settings, FOLDS, systems).rms_errors(scales, smoothing)


def _descend(error: Callable[[int], float], best: int, steps: Iterable[int], allowed: range) -> int:
    """Return a local minimum of the error, by steps of each size in turn."""
    for step in steps:
        for direction in (step, -step):
            while best + direction in allowed and error(best + direction) < error(best) * (
                1 - 1e-6
            ):
                best += direction
    return best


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
    is_noisy = scales.averaging(smoothing / mean_weight(samples.comm, samples.weights)) == 1
    margin = _NEAR_TIE if is_noisy else _CLEAR_WIN
    is_exact = rough[0] < 10 * TOLERANCE
    return ~(is_exact | (smooth <= margin * rough).all(axis=0))


def _best_smoothings(samples: Samples, settings: FitSettings, scales: LengthScales) -> Floats:
    """Return for each column the power of √10, or zero, with the least held-out error.

    The error is the product of the RMS and the mean absolute error. With heavy tails, a few sites
    decide the RMS error, which is then too uncertain to tell near ties apart. The powers are in
    units of the mean weight.
    """
    validation = CrossValidation(
        samples.rebalanced(np.arange(len(samples.values))), settings, most_folds=FOLDS
    )
    interpolating = validation.errors([scales], 0.0)[0].prod(axis=0)
    unit = mean_weight(samples.comm, samples.weights)
    least, most = _exponents_of_weights(samples, unit)
    exponents = range(_LEAST_EXPONENT + least, _MOST_EXPONENT + most + 1)

    @cache
    def errors(exponent: int) -> Floats:
        return validation.errors([scales], unit * 10 ** (exponent / 2))[0].prod(axis=0)

    def best_for(column: int) -> float:
        def error(exponent: int) -> float:
            return float(errors(exponent)[column])

        # Between two kinds of sites with far different weights, the error has a plateau.
        starts = range(_FIRST_EXPONENT + least, _FIRST_EXPONENT + most + 1, 4)
        best = _descend(error, min(starts, key=error), (4, 2, 1), exponents)
        return unit * 10 ** (best / 2) if error(best) < interpolating[column] else 0.0

    return np.array([best_for(column) for column in range(len(interpolating))])


def _exponents_of_weights(samples: Samples, unit: float) -> tuple[int, int]:
    """Return the range of the weights over `unit`, without outliers, in powers of √10."""
    if samples.weights is None:
        return 0, 0
    exponents = 2 * np.log10(samples.weights[:, None] / unit)
    reach = 3 * np.sqrt(reduce_sum(samples.comm, np.square(exponents).sum()) / samples.sites.size)
    least, most = np.clip(bounds_of(samples.comm, exponents)[:, 0], -reach, reach)
    return 4 * round(least / 4), 4 * round(most / 4)
