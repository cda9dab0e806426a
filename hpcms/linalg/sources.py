"""The choice between a direct kernel sum and the fast multipole method (FMM)."""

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

# In one, two and three dimensions, the FMM costs a target about as much as this many direct terms.
_TERMS_PER_TARGET = (200, 800, 5000)


def is_expandable(kernel: Kernel, dim: int) -> bool:
    """Tell whether polynomial expansions of the far field, as in the FMM, suit the kernel.

    They cannot follow it across the end of a compact support, and gain little above 3D.
    """
    return dim <= 3 and not isfinite(kernel._profile(dim).radius)


def fmm_cost(dim: int) -> int:
    """Return the number of direct terms that cost a target as much as the FMM does."""
    return _TERMS_PER_TARGET[dim - 1]


class Sources:
    """The centres of a kernel sum, with the halo of a direct sum or the tree of the FMM.

    The constructor and the methods are collective.

    Parameters
    ----------
    centres : ClusterTree
        The source points.
    kernel : Kernel
        The radial basis function.
    accuracy : float
        The error allowed in a value of the kernel.
    may_use_fmm : bool
        Whether to use the FMM where it is cheaper than the direct sum.

    Attributes
    ----------
    radius : float
        The distance at which the kernel falls to the accuracy.
    halo : Halo
        The centres with their ghosts. For a direct sum it reaches to that radius.
    """

    def __init__(
        self, centres: ClusterTree, kernel: Kernel, accuracy: float, may_use_fmm: bool = True
    ) -> None:
        dim = centres.local.dim
        self.centres, self.kernel, self.radius = centres, kernel, kernel._radius(dim, accuracy)
        may_use_fmm = may_use_fmm and is_expandable(kernel, dim)
        self._multipoles, width = None, self.radius
        if may_use_fmm and mean_neighbours(centres, self.radius) > fmm_cost(dim):
            self._multipoles = MultipoleTree(centres, kernel, accuracy)
            width = min(width, centres.partition.diameter / centres.size)
        self.halo = Halo(centres, width)

    def weighted(self, coefficients: Floats, accuracy: float = 0.0) -> Sum:
        """Return the sum with the owned centres' (n, m) coefficients; it may be less accurate."""
        if self._multipoles:
            return self._multipoles.relaxed(accuracy).weighted(coefficients)
        return KernelSum.over(self.halo, self.kernel, coefficients)

    def product(self, coefficients: Floats, accuracy: float = 0.0) -> Floats:
        """Evaluate that sum at the owned centres."""
        values = np.zeros(coefficients.shape)
        self.weighted(coefficients, accuracy).add_values(self.centres.local, values)
        return values
