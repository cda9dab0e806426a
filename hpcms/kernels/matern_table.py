"""Piecewise polynomials for Matérn kernels that have no closed form."""

from collections.abc import Callable
from functools import lru_cache
from math import ceil, gamma, log2, sqrt

import numpy as np
from scipy.special import kv

from .._native.sums import TABLE_BITS, TABLE_TERMS
from ..arrays import Floats

_BESSEL_ORDERS = 10  # for higher orders ν, the Bessel function K_ν overflows near zero


@lru_cache(maxsize=32)  # bounds the memory when many orders are tried
def matern_table(nu: float, slope: bool) -> tuple[int, Floats]:
    """Tabulate the kernel of length scale 1, or its derivative, against the squared distance.

    Return the base-2 logarithm of the table's start, and the polynomials' coefficients.
    """
    evaluate = _by_bessel if nu <= _BESSEL_ORDERS else _by_mixture
    first, last = octaves_for(nu, 1.0)
    return first, piecewise_table(lambda r: evaluate(nu, r, slope), first, last, slope)


def octaves_for(nu: float, length_scale: float) -> tuple[int, int]:
    """Return the base-2 logarithms of the squared distances between which a table is needed.

    It starts where the kernel differs from 1 by rounding only, and ends where it is below 1e-25.
    """
    shift = 2 * log2(length_scale)
    # Near zero, 1 - φ is about r^(2ν) or less, which is 2^-60 here. Normal doubles end at 2^-1022.
    first = -min(ceil(60 / min(nu, 0.5) - shift), 1000)
    return first, ceil(log2(128 + 1800 / nu) + shift)  # r²/2 > 64 and √(2ν) r > 60 from there on


def piecewise_table(
    function: Callable[[Floats], Floats], first_octave: int, last_octave: int, slope: bool
) -> Floats:
    """Return the coefficients of polynomials that interpolate a kernel at Chebyshev nodes.

    Their intervals shrink geometrically towards zero, where the kernel is not smooth.
    """
    steps = 2**TABLE_BITS
    nodes = 0.5 * np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)
    within_octave = 1 + (np.arange(steps)[:, None] + 0.5 + nodes) / steps
    octaves = np.exp2(np.arange(first_octave, last_octave, dtype=float))
    distances = np.sqrt(octaves[:, None, None] * within_octave).reshape(-1, TABLE_TERMS)

    table = np.linalg.solve(np.vander(nodes), function(distances).T).T
    table[-1] = 0  # the last interval serves all larger distances
    if not slope:
        table[0] = np.eye(TABLE_TERMS)[-1]  # the first, with the constant 1, all smaller ones
    return table.ravel()


def _by_bessel(nu: float, distances: Floats, slope: bool) -> Floats:
    x = sqrt(2 * nu) * distances
    factor = 2 ** (1 - nu) / gamma(nu) * x**nu
    return -sqrt(2 * nu) * factor * kv(nu - 1, x) if slope else factor * kv(nu, x)


def _by_mixture(nu: float, distances: Floats, slope: bool) -> Floats:
    """Evaluate the kernel as a mixture of Gaussians with gamma(ν) variances of mean 1."""
    # The trapezoidal rule in the log variance, whose width is 1/√ν and whose left tail is longer.
    log_variances = np.arange(-60, 36) * 0.3 / sqrt(nu)
    weights = np.exp(nu * (log_variances - np.expm1(log_variances)))
    precisions = np.exp(-log_variances)
    terms = np.exp(-0.5 * distances[..., None] ** 2 * precisions)
    if slope:
        terms *= -distances[..., None] * precisions
    return terms @ weights / weights.sum()
