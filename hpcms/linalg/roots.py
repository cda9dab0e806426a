"""A rational function for the inverse square root of a matrix."""

from math import ceil, log, pi, sqrt

import numpy as np

from ..arrays import Floats


def inverse_root_terms(least: float, largest: float, accuracy: float) -> tuple[Floats, Floats]:
    """Shifts and weights with x^(-1/2) ≈ Σ weights / (x + shifts), between the two bounds.

    It is the midpoint rule for 2/π ∫ dt / (t² + x) after the elliptic substitution of Hale, Higham
    and Trefethen. The number of terms grows like the logarithm of the bounds' ratio.
    """
    from scipy.special import ellipj, ellipkm1  # slow to import

    ratio = min(least / largest, 0.5)
    least = ratio * largest
    count = 2 * ceil(log(16 / ratio) * log(4 / accuracy) / (4 * pi**2))
    step = ellipkm1(ratio) / count
    sn, cn, dn, _ = ellipj((np.arange(count // 2) + 0.5) * step, 1 - ratio)
    shifts, weights = least * (sn / cn) ** 2, 2 / pi * step * sqrt(least) * dn / cn**2
    # The upper half mirrors the lower, where the elliptic functions keep their digits.
    product = least * largest
    return np.append(shifts, product / shifts), np.append(weights, weights * sqrt(product) / shifts)
