"""The centres of a kernel sum, made ready for the cheaper way to evaluate it."""

from math import isfinite
from typing import TypeAlias

import numpy as np

from ..arrays import Floats
from ..geometry import ClusterTree, Halo
from ..geometry.crowding import mean_neighbours
from ..kernels import Kernel
from .kernel_sum import KernelSum
from .multipoles import MultipoleSum, MultipoleTree

Sum: TypeAlias = KernelSum | MultipoleSum

# In one, two and three dimensions, the multipole method costs a target about this many terms.
_TERMS_PER_TARGET = (200, 800, 5000)


def suits_polynomials(kernel: Kernel, dim: int) -> bool:
    """They cannot follow a kernel across the end of its support, and gain little above 3D."""
    return dim <= 3 and not isfinite(kernel._profile(dim).radius)


def multipoles_pay(terms: float, dim: int) -> bool:
    return terms > _TERMS_PER_TARGET[dim - 1]


class Sources:
    """Kernels with few centres in their reach are summed term by term, and others by multipoles.

    The constructor and the methods are collective.

    Args:
        accuracy: the error allowed in a value of the kernel.
        may_expand: whether multipoles are an option.

    Attributes:
        radius: where the kernel falls to the accuracy.
        patch: the centres with their ghosts: to that radius if the sums go term by term.
    """

    def __init__(
        self, centres: ClusterTree, kernel: Kernel, accuracy: float, may_expand: bool = True
    ) -> None:
        dim = centres.local.dim
        self.centres, self.kernel, self.radius = centres, kernel, kernel._radius(dim, accuracy)
        may_expand = may_expand and suits_polynomials(kernel, dim)
        self._multipoles, width = None, self.radius
        if may_expand and multipoles_pay(mean_neighbours(centres, self.radius), dim):
            self._multipoles = MultipoleTree(centres, kernel, accuracy)
            width = min(width, centres.partition.diameter / centres.size)
        self.halo = Halo(centres, width)

    def weighted(self, coefficients: Floats, accuracy: float = 0.0) -> Sum:
        """The sums with the owned centres' (n, m) coefficients, maybe to a lower accuracy."""
        if self._multipoles:
            return self._multipoles.relaxed(accuracy).weighted(coefficients)
        return KernelSum.over(self.halo, self.kernel, coefficients)

    def product(self, coefficients: Floats, accuracy: float = 0.0) -> Floats:
        """Those sums at the owned centres."""
        values = np.zeros(coefficients.shape)
        self.weighted(coefficients, accuracy).add_values(self.centres.local, values)
        return values
