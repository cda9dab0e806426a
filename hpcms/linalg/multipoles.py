"""Sums of kernels of any width, in near-linear time, by the fast multipole method."""

from dataclasses import dataclass
from math import ceil, log10

import numpy as np

from .._native import multipoles
from ..arrays import Floats, offsets_of
from ..geometry import BoxTree, ClusterTree
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Hierarchy, Ragged
from ..kernels import Kernel, Profile
from ..parallel import require_memory
from .polynomials import polynomials, set_up_bytes, space_size

# A box's grid stands in for it beyond this many of its diameters.
_ADMISSIBILITY = 0.9


def grid_size(dim: int, accuracy: float) -> int:
    return space_size(dim, _degree_for(accuracy))


def _degree_for(accuracy: float) -> int:
    """As measured for Matérn and Gaussian kernels in one to three dimensions."""
    digits = min(-log10(accuracy), 15)
    return max(2, ceil((digits - 1.6) / 0.63))


class MultipoleTree:
    """What a rank needs of the centres to evaluate sums anywhere in its cells.

    The constructor and `weighted` are collective.

    Attributes:
        accuracy: the root-mean-square error allowed in a value of the kernel.
    """

    def __init__(self, centres: ClusterTree, kernel: Kernel, accuracy: float) -> None:
        dim, degree = centres.local.dim, _degree_for(accuracy)
        what = f"a fast sum to {accuracy:g} in {dim} dimensions"
        require_memory(centres.comm, set_up_bytes(dim, degree), what, "ask for less accuracy")
        self.centres, self.kernel, self.accuracy = centres, kernel, accuracy
        self.radius = kernel._radius(dim, accuracy)
        self.space = polynomials(dim, degree)
        self._hierarchy = Hierarchy.over(centres, len(self.space))
        reach = np.minimum(_ADMISSIBILITY * self._hierarchy.diameters, self.radius)
        self.sources = EssentialTree(self._hierarchy, centres.partition, reach)

    def weighted(self, coefficients: Floats) -> "MultipoleSum":
        """The sums with the owned centres' (n, m) coefficients."""
        hierarchy, size, width = self._hierarchy, len(self.space), coefficients.shape[1]
        coefficients = np.ascontiguousarray(coefficients)
        moments = np.zeros((len(hierarchy), size, width))
        multipoles.raise_moments(hierarchy, self.space, coefficients, *hierarchy.branches, moments)
        hierarchy.fill_stubs(moments)
        multipoles.raise_moments(hierarchy, self.space, coefficients, *hierarchy.crown, moments)

        is_inner, leaves, dim = hierarchy.is_inner, hierarchy.points, self.space.dim
        on_grids = np.tensordot(moments[is_inner], self.space.lagrange, (1, 0)).transpose(0, 2, 1)
        starts = np.where(
            is_inner, len(coefficients) + offsets_of(is_inner)[:-1] * size, leaves.starts // dim
        )
        lengths = np.where(is_inner, size, leaves.lengths // dim)
        weights = Ragged(np.append(coefficients, on_grids), starts * width, lengths * width)
        return MultipoleSum(self, self.sources.extend_ragged(weights), width)


@dataclass(frozen=True, eq=False)
class MultipoleSum:
    """Σ_j c_j φ(|x - x_j|) for m sets of coefficients. It is used like a `KernelSum`."""

    tree: MultipoleTree
    weights: Ragged
    width: int

    @property
    def kernel(self) -> Kernel:
        return self.tree.kernel

    @property
    def radius(self) -> float:
        return self.tree.radius

    def own_terms(self) -> tuple[Floats, Floats]:
        """This rank's centres and their coefficients."""
        points = self.tree.centres.points
        return points, self.weights.values[: len(points) * self.width].reshape(-1, self.width)

    def add_values(self, targets: BoxTree, out: Floats, factor: float = 1.0) -> None:
        """Add the sum, times a factor, to `out` of shape (len(targets), m)."""
        self._add(targets, self.kernel._profile(targets.dim).times(factor), False, out)

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """Add the gradient to `out` of shape (len(targets), d, m)."""
        rows = out.reshape(len(out), targets.dim * self.width)
        self._add(targets, self.kernel._slope(targets.dim), True, rows)

    def _add(self, targets: BoxTree, profile: Profile, gradient: bool, out: Floats) -> None:
        tree, profile = self.tree, profile.cut_at(self.radius)
        multipoles.Summation(
            targets, tree.sources, self.weights, tree.space, profile, _ADMISSIBILITY, gradient
        ).add_to(out)
