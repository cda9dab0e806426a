"""The Wendland, Matérn and Gaussian kernels. Each has the value 1 at distance 0."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from math import comb, factorial, inf, sqrt
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from .profile import Family, Profile


class Kernel(ABC):
    """A positive definite function of the distance between two points."""

    length_scale: float

    def __call__(self, distances: ArrayLike, dim: int = 3) -> Floats:
        """The kernel's values at the distances, for points in `dim` dimensions."""
        return self._profile(dim)(distances)

    @abstractmethod
    def _profile(self, dim: int) -> Profile: ...

    @abstractmethod
    def _slope(self, dim: int) -> Profile:
        """The derivative with respect to the distance."""

    def _radius(self, dim: int, truncation: float) -> float:
        """The distance beyond which the kernel is no more than `truncation`."""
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
    """Wendland's piecewise polynomial of smoothness C^2k, with support radius `length_scale`.

    It is φ_{3,k} up to three dimensions, such as (1 - r)⁴ (4r + 1) for k = 1, and φ_{d,k} in d > 3
    dimensions, so it is always positive definite.
    """

    k: int = 1
    length_scale: float = 1.0

    def __post_init__(self) -> None:
        if self.k not in (0, 1, 2, 3):
            raise ValueError(f"k must be 0, 1, 2 or 3, not {self.k!r}")
        object.__setattr__(self, "k", int(self.k))
        self._require_positive("length_scale")

    def _profile(self, dim: int) -> Profile:
        j = max(dim, 3) // 2 + self.k + 1
        polynomial = np.array(
            [
                [1],
                [j + 1, 1],
                [(j + 1) * (j + 3), 3 * (j + 2), 3],
                [(j + 1) * (j + 3) * (j + 5), 6 * j * j + 36 * j + 45, 15 * (j + 3), 15],
            ][self.k]
        )
        scale = self.length_scale
        return Profile(
            Family.TRUNCATED_POWER, polynomial / polynomial[-1], 1 / scale, j + self.k, scale
        )

    def _slope(self, dim: int) -> Profile:
        phi = self._profile(dim)
        polynomial = np.polysub(
            np.convolve([-1, 1], _derivative(phi.coefficients)), phi.power * phi.coefficients
        )
        return replace(phi, power=phi.power - 1, coefficients=polynomial * phi.rate)

    def _radius(self, dim: int, truncation: float) -> float:
        return self.length_scale


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn kernel 2^(1-ν) / Γ(ν) x^ν K_ν(x), where x = √(2ν) r / `length_scale`.

    Half-integer orders up to 15/2 use their closed forms, and others a table that is accurate to
    1e-13.
    """

    nu: float
    length_scale: float = 1.0

    def __post_init__(self) -> None:
        self._require_positive("nu", "length_scale")

    @property
    def _has_closed_form(self) -> bool:
        return self.nu % 1 == 0.5 and self.nu < 8

    def _profile(self, dim: int) -> Profile:
        if not self._has_closed_form:
            return self._tabulated(slope=False)
        p = int(self.nu)
        polynomial = [2**i * comb(p, i) / comb(2 * p, i) / factorial(i) for i in range(p, -1, -1)]
        return Profile(
            Family.EXPONENTIAL, np.array(polynomial), sqrt(2 * self.nu) / self.length_scale
        )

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
    """exp(-r² / (2 `length_scale`²)), the limit of the Matérn kernels."""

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


_FAMILIES = {"wendland": Wendland, "matern": Matern, "gaussian": Gaussian}


def describe(kernel: Any) -> dict[str, Any]:
    """The kernel as plain data, for reports and model files."""
    return {"family": type(kernel).__name__.lower(), **asdict(kernel)}


def shape_of(kernel: Kernel) -> dict[str, Any]:
    """As `describe`, without the length scale."""
    return {name: value for name, value in describe(kernel).items() if name != "length_scale"}


def from_description(description: dict[str, Any]) -> Kernel:
    parameters = dict(description)
    return _FAMILIES[parameters.pop("family")](**parameters)
