"""Direct sums of radial basis functions that have compact support, or are cut off."""

from dataclasses import dataclass

from .._native import sums
from ..arrays import Floats
from ..geometry import BoxTree, Halo
from ..kernels import Kernel


@dataclass(frozen=True, eq=False)
class KernelSum:
    """The sum Σ_j c_j φ(|x - x_j|), with every term that reaches this rank's cells.

    So a rank evaluates it anywhere in its cells without communication.

    Attributes
    ----------
    radius : float
        The distance at which the kernel ends or is cut off.
    centres : BoxTree
        The x_j. The first `owned` are this rank's own, and the others are its halo.
    coefficients : (n, m) array
        The c_j of m functions.
    """

    kernel: Kernel
    radius: float
    centres: BoxTree
    coefficients: Floats
    owned: int

    @classmethod
    def over(cls, centres: Halo, kernel: Kernel, coefficients: Floats) -> "KernelSum":
        """Build the sum from the owned coefficients, cut at the halo's radius. Collective."""
        extended = centres.extend(coefficients)
        return cls(kernel, float(centres.radius), centres.points, extended, len(coefficients))

    def own_terms(self) -> tuple[Floats, Floats]:
        """Return this rank's centres and their coefficients."""
        return self.centres.points[: self.owned], self.coefficients[: self.owned]

    def add_values(self, targets: BoxTree, out: Floats, factor: float = 1.0) -> None:
        """Add the sum, times a factor, to `out` of shape (len(targets), m)."""
        profile = self.kernel._profile(targets.dim).cut_at(self.radius).times(factor)
        sums.add_values(targets, self.centres, profile, self.coefficients, out)

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """Add the gradient to `out` of shape (len(targets), d, m)."""
        slope = self.kernel._slope(targets.dim).cut_at(self.radius)
        sums.add_gradients(targets, self.centres, slope, self.coefficients, out)
