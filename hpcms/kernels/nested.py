"""The Matérn kernel with two length scales, or nested structures as geostatistics calls them."""

from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real

import numpy as np

from ..arrays import Floats
from .families import Kernel, Matern
from .profile import Family, Profile


@dataclass(frozen=True)
class NestedMatern(Kernel):
    """The sum of two Matérn kernels, for a field that varies on two scales.

    It is φ(r) = `share` `first`(r) + (1 - `share`) `second`(r), which is a variogram model with two
    nested structures. Its `length_scale` is the longer of the two. `kernel(distances)` evaluates
    it locally.

    Parameters
    ----------
    first, second : Matern
        The two structures.
    share : float
        The first one's part of the sill, between 0 and 1.

    Raises
    ------
    ValueError
        If a structure is not a `Matern`, or `share` is not between 0 and 1.

    Examples
    --------
    >>> from hpcms import Matern, NestedMatern
    >>> NestedMatern(Matern(1.5, 0.01), Matern(0.5, 2.0), share=0.25)([0.0, 2.0]).round(4)
    array([1.    , 0.2759])
    """

    first: Matern
    second: Matern
    share: float
    length_scale: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.first, Matern) and isinstance(self.second, Matern)):
            raise ValueError("both structures of a NestedMatern must be Matern kernels")
        if not (isinstance(self.share, Real) and 0 < float(self.share) < 1):
            raise ValueError(f"share must be a number between 0 and 1, not {self.share!r}")
        object.__setattr__(self, "share", float(self.share))
        longer = max(self.first.length_scale, self.second.length_scale)
        object.__setattr__(self, "length_scale", longer)

    def _profile(self, dim: int) -> Profile:
        return _summed(self, slope=False)

    def _slope(self, dim: int) -> Profile:
        return _summed(self, slope=True)

    def _at_scale(self, length_scale: float) -> "NestedMatern":
        factor = length_scale / self.length_scale
        first, second = (Matern(k.nu, factor * k.length_scale) for k in (self.first, self.second))
        return NestedMatern(first, second, self.share)


def _summed(kernel: NestedMatern, slope: bool) -> Profile:
    if not {kernel.first.nu, kernel.second.nu} <= {0.5, 1.5, 2.5}:
        return _tabulated(kernel, slope)
    parts = (kernel.first, kernel.share), (kernel.second, 1 - kernel.share)
    profiles = [(k._slope if slope else k._profile)(1).times(share) for k, share in parts]
    fast, slow = sorted(profiles, key=lambda profile: -profile.rate)
    padded = [np.pad(each.coefficients, (3 - len(each.coefficients), 0)) for each in (fast, slow)]
    return Profile(
        Family.TWO_EXPONENTIALS, np.concatenate(padded), fast.rate, second_rate=slow.rate
    )


@lru_cache(maxsize=8)  # a fit asks for one profile many times
def _tabulated(kernel: NestedMatern, slope: bool) -> Profile:
    from .matern_table import octaves_for, piecewise_table  # SciPy is slow to import

    parts, unit = (kernel.first, kernel.second), kernel.length_scale

    def evaluate(distances: Floats) -> Floats:
        one, two = ((k._slope if slope else k._profile)(1)(unit * distances) for k in parts)
        return kernel.share * one + (1 - kernel.share) * two

    firsts, lasts = zip(*(octaves_for(k.nu, k.length_scale / unit) for k in parts), strict=True)
    table = piecewise_table(evaluate, min(firsts), max(lasts), slope)
    return Profile(Family.TABLE, table, 1 / unit, min(firsts))
