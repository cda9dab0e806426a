"""A rational approximation of the inverse square root, for functions of matrices.

See Hale, Higham and Trefethen, "Computing A^α, log(A), and related matrix functions by contour
integrals", SIAM Journal on Numerical Analysis, 2008.
"""

from math import ceil, log, pi, sqrt

import numpy as np

from ..arrays import Floats


def inverse_root_terms(least: float, largest: float, accuracy: float) -> tuple[Floats, Floats]:
    """Return shifts and weights with x^(-1/2) ≈ Σ weights / (x + shifts) on [least, largest].

    This is the midpoint rule for x^(-1/2) = 2/π ∫ dt / (t² + x) over t > 0, after the substitution
    t = √least sn(u) / cn(u) with Jacobi's elliptic functions. With n terms, the relative error is
    about 4 exp(-2π² n / log(16 largest / least)). The least even n that reaches `accuracy` is used.
    """
    from scipy.special import ellipj, ellipkm1  # slow to import

    ratio = min(least / largest, 0.5)  # a narrow or empty interval is widened
    least = ratio * largest
    count = 2 * ceil(log(16 / ratio) * log(4 / accuracy) / (4 * pi**2))
    step = ellipkm1(ratio) / count
    sn, cn, dn, _ = ellipj((np.arange(count // 2) + 0.5) * step, 1 - ratio)
    shifts, weights = least * (sn / cn) ** 2, 2 / pi * step * sqrt(least) * dn / cn**2
    # The elliptic functions lose digits in the upper half, so its terms come from symmetry.
    product = least * largest
    return np.append(shifts, product / shifts), np.append(weights, weights * sqrt(product) / shifts)
