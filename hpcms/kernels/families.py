"""The Wendland, Matérn and Gaussian radial basis functions, all normalised to φ(0) = 1."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import comb, factorial, inf, sqrt
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from .profile import Family, Profile


class Kernel(ABC):
    """A positive definite radial basis function (RBF) φ(r) of the distance r between two points."""

    length_scale: float

    def __call__(self, distances: ArrayLike, dim: int = 3) -> Floats:
        """Evaluate the kernel. The call is local.

        Parameters
        ----------
        distances : array_like
            The distances r, in an array of any shape.
        dim : int, default 3
            The dimension of the points. Only `Wendland` depends on it.

        Returns
        -------
        ndarray
            The values φ(r), in the shape of `distances`.
        """
        return self._profile(dim)(distances)

    @abstractmethod
    def _profile(self, dim: int) -> Profile: ...

    @abstractmethod
    def _slope(self, dim: int) -> Profile:
        """Return the derivative φ'(r) with respect to the distance."""

    def _radius(self, dim: int, truncation: float) -> float:
        """Return the distance beyond which the kernel is at most `truncation`."""
        return self._profile(dim).distance_at(truncation)

    def _at_scale(self, length_scale: float) -> "Kernel":
        return replace(self, length_scale=length_scale)  # type: ignore[type-var]

    def _require_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 < float(value) < inf):
                raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True)
class Wendland(Kernel):
    """Wendland's compactly supported radial basis function of smoothness C^(2k).

    In up to three dimensions it is φ_{3,k}(s) with s = r / `length_scale`, such as
    (1 - s)⁴ (4s + 1) for k = 1. In d > 3 dimensions it is φ_{d,k}(s), so it is always positive
    definite. It is 1 at s = 0, and 0 for s ≥ 1. `kernel(distances, dim=3)` evaluates it locally.

    Parameters
    ----------
    k : {0, 1, 2, 3}, default 1
        The smoothness index: the kernel has 2k continuous derivatives.
    length_scale : float, default 1.0
        The support radius.

    Raises
    ------
    ValueError
        If `k` is not one of those values, or `length_scale` is not positive and finite.

    References
    ----------
    H. Wendland, "Piecewise polynomial, positive definite and compactly supported radial functions
    of minimal degree", 1995.

    Examples
    --------
    >>> from hpcms import Wendland
    >>> Wendland(1, length_scale=2.0)([0.0, 1.0, 2.0])
    array([1.    , 0.1875, 0.    ])
    """

    k: int = 1
    length_scale: float = 1.0

    def __post_init__(self) -> None:
        if self.k not in (0, 1, 2, 3):
            raise ValueError(f"k must be 0, 1, 2 or 3, not {self.k!r}")
        object.__setattr__(self, "k", int(self.k))
        self._require_positive("length_scale")

    def _profile(self, dim: int) -> Profile:
        """Return φ_{d,k}(s) = (1 - s)^(j + k) P(s), where j = ⌊d/2⌋ + k + 1 and P has degree k."""
        j = max(dim, 3) // 2 + self.k + 1
        polynomial = np.array(
            [
                [1],
                [j + 1, 1],
                [(j + 1) * (j + 3), 3 * (j + 2), 3],
                [(j + 1) * (j + 3) * (j + 5), 6 * j * j + 36 * j + 45, 15 * (j + 3), 15],
            ][self.k]
        )
        coefficients, radius = polynomial / polynomial[-1], self.length_scale
        return Profile(Family.TRUNCATED_POWER, coefficients, 1 / radius, j + self.k, radius)

    def _slope(self, dim: int) -> Profile:
        phi = self._profile(dim)
        polynomial = np.polysub(
            np.convolve([-1, 1], _derivative(phi.coefficients)), phi.power * phi.coefficients
        )
        return replace(phi, power=phi.power - 1, coefficients=polynomial * phi.rate)

    def _radius(self, dim: int, truncation: float) -> float:
        return self.length_scale


@dataclass(frozen=True)
class CuspedWendland(Wendland):
    """A kernel between `Wendland(0)` and `Wendland(1)`, which a fit may choose for a level.

    It is `Wendland(1)` with the share `cusp` of its leading factor, (1 - s)⁴ in up to three
    dimensions. That factor is Askey's function, so the mixture is positive definite. It costs no
    more to evaluate than `Wendland(1)`, which a mixture with `Wendland(0)` would.
    """

    cusp: float = 0.0

    def _profile(self, dim: int) -> Profile:
        smooth = super()._profile(dim)
        return replace(smooth, coefficients=smooth.coefficients * [1 - self.cusp, 1])


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn radial basis function of smoothness ν.

    It is φ(r) = 2^(1-ν) / Γ(ν) x^ν K_ν(x), where x = √(2ν) r / `length_scale` and K_ν is the
    modified Bessel function of the second kind. Half-integer orders up to 15/2 use their closed
    forms, such as exp(-x) for ν = 1/2 and (1 + x) exp(-x) for ν = 3/2. Other orders use a table
    that is accurate to 1e-13. `kernel(distances)` evaluates it locally.

    Parameters
    ----------
    nu : float
        The smoothness ν > 0.
    length_scale : float, default 1.0
        The correlation length, in the units of the coordinates.

    Raises
    ------
    ValueError
        If `nu` or `length_scale` is not positive and finite.

    References
    ----------
    C. E. Rasmussen and C. K. I. Williams, "Gaussian Processes for Machine Learning", 2006,
    Chapter 4.

    Examples
    --------
    >>> from hpcms import Matern
    >>> Matern(0.5, length_scale=2.0)([0.0, 2.0]).round(4)
    array([1.    , 0.3679])
    """

    nu: float
    length_scale: float = 1.0

    def __post_init__(self) -> None:
        self._require_positive("nu", "length_scale")

    @property
    def _has_closed_form(self) -> bool:
        return self.nu % 1 == 0.5 and self.nu < 8  # it has ν + 1/2 terms, and a table has 10

    def _profile(self, dim: int) -> Profile:
        if not self._has_closed_form:
            return self._tabulated(slope=False)
        p = int(self.nu)
        polynomial = [2**i * comb(p, i) / comb(2 * p, i) / factorial(i) for i in range(p, -1, -1)]
        rate = sqrt(2 * self.nu) / self.length_scale
        return Profile(Family.EXPONENTIAL, np.array(polynomial), rate)

    def _slope(self, dim: int) -> Profile:
        if not self._has_closed_form:
            return self._tabulated(slope=True).times(1 / self.length_scale)
        phi = self._profile(dim)
        polynomial = np.polysub(_derivative(phi.coefficients), phi.coefficients)
        return replace(phi, coefficients=polynomial * phi.rate)

    def _tabulated(self, slope: bool) -> Profile:
        from .matern_table import matern_table  # SciPy is slow to import

        first_octave, table = matern_table(self.nu, slope)
        return Profile(Family.TABLE, table, 1 / self.length_scale, first_octave)


@dataclass(frozen=True)
class Gaussian(Kernel):
    """The Gaussian radial basis function φ(r) = exp(-r² / (2 l²)), with l = `length_scale`.

    It is the limit of the Matérn kernels as ν → ∞. `kernel(distances)` evaluates it locally.

    Parameters
    ----------
    length_scale : float, default 1.0
        The standard deviation of the bell curve, in the units of the coordinates.

    Raises
    ------
    ValueError
        If `length_scale` is not positive and finite.

    Examples
    --------
    >>> from hpcms import Gaussian
    >>> Gaussian(length_scale=2.0)([0.0, 2.0]).round(4)
    array([1.    , 0.6065])
    """

    length_scale: float = 1.0

    def __post_init__(self) -> None:
        self._require_positive("length_scale")

    def _profile(self, dim: int) -> Profile:
        return Profile(Family.GAUSSIAN, np.ones(1), sqrt(0.5) / self.length_scale)

    def _slope(self, dim: int) -> Profile:
        phi = self._profile(dim)
        return replace(phi, coefficients=np.array([-2 * phi.rate, 0.0]))


def _derivative(polynomial: Floats) -> Floats:
    return np.polyder(polynomial) if len(polynomial) > 1 else np.zeros(1)
