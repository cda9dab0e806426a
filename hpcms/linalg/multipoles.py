"""Sums of kernels of any width, in near-linear time, by the fast multipole method."""

from copy import copy
from dataclasses import dataclass
from math import inf, prod

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from .._native import multipoles
from ..arrays import Floats, Indices, offsets_of, unpermute
from ..geometry import BoxTree, ClusterTree
from ..geometry.cube_tree import CHILDREN, END, LEVEL, CubeTree
from ..kernels import Kernel, Profile
from ..parallel import reduce_max, reduce_sum
from .kernel_sum import KernelSum
from .translations import Expansions, Translations, chebyshev_transform

# In one, two and three dimensions. Cubes with no more points are not worth opening.
_LEAF_SIZES = (32, 64, 256)
_FINEST = 1e-14  # beyond this accuracy, rounding decides
_HOME = np.array([[2, 1, 1, 1, 0, 0, 0, 0]])  # the cube that has all centres


class MultipoleTree:
    """What a rank needs of the centres to evaluate sums anywhere in its cells.

    The constructor and `weighted` are collective.

    Attributes:
        accuracy: the root-mean-square error allowed in a value of the kernel.
    """

    def __init__(self, centres: ClusterTree, kernel: Kernel, accuracy: float) -> None:
        self.centres, self.kernel, self.accuracy = centres, kernel, accuracy
        self.dim = dim = centres.local.dim
        self.radius = kernel._radius(dim, accuracy)
        self.cubes = CubeTree(centres, _LEAF_SIZES[dim - 1], self.radius)
        self._finest = max(accuracy, _FINEST)
        self._expansions: dict[int, Expansions] = {}
        # Ranks exchange moments, so rounding must not let them choose different degrees.
        deepest = reduce_max(centres.comm, self.cubes.table[:, LEVEL].max(initial=2))
        shared = [self.level(number).expansions for number in range(deepest + 1)]
        for expansions, tails in zip(
            shared, reduce_max(centres.comm, [each.tails for each in shared]), strict=True
        ):
            expansions.tails = tails

    def relaxed(self, accuracy: float) -> "MultipoleTree":
        """The same tree, for sums that may be less accurate."""
        tree = copy(self)
        tree.accuracy = max(accuracy, self.accuracy)
        return tree

    def level(self, number: int, for_gradients: bool = False) -> Translations:
        if number not in self._expansions:
            side, profile = (
                float(self.cubes.lattice.side_at(number)),
                self.kernel._profile(self.dim),
            )
            self._expansions[number] = Expansions(profile, self.dim, side, self._finest)
        # Above level 2 all cubes touch.
        accuracy = max(self.accuracy, _FINEST) if number >= 2 else inf
        return Translations(self._expansions[number], accuracy, for_gradients)

    def weighted(self, coefficients: Floats) -> "MultipoleSum":
        """The sums with the owned centres' (n, m) coefficients."""
        cubes, width = self.cubes, coefficients.shape[1]
        weights = cubes.extend_points(coefficients.take(cubes.order, axis=0))
        levels, is_inner = cubes.table[:, LEVEL], cubes.table[:, CHILDREN] > 0
        sizes = np.array([self.level(n).size for n in range(levels.max(initial=0) + 1)])
        lengths = sizes[levels] * is_inner * width
        own = cubes.table[: cubes.owned][is_inner[: cubes.owned]]
        by_level = [
            self._moments(n, own[own[:, LEVEL] == n], weights).ravel() for n in range(len(sizes))
        ]
        moments = cubes.extend_runs(np.concatenate(by_level), lengths[: cubes.owned])
        home = _HOME.copy()
        home[0, END] = len(coefficients)
        of_all = reduce_sum(self.centres.comm, self._moments(2, home, weights)[0])
        return MultipoleSum(self, weights, moments, offsets_of(lengths), of_all)

    def _moments(self, number: int, table: Indices, weights: Floats) -> Floats:
        level, cubes = self.level(number), self.cubes
        moments = np.zeros((len(table), weights.shape[1], level.size))
        if level.size:
            multipoles.raise_moments(cubes.lattice, level, table, cubes.points, weights, moments)
        return moments


@dataclass(frozen=True, eq=False)
class MultipoleSum:
    """Σ_j c_j φ(|x - x_j|) for m sets of coefficients. It is used like a `KernelSum`.

    Attributes:
        weights: the c_j of the cube tree's points.
        moments, moment_starts: (m, p) numbers for each cube that has children, in one flat array.
        all_moments: those of all ranks' centres together.
    """

    tree: MultipoleTree
    weights: Floats
    moments: Floats
    moment_starts: Indices
    all_moments: Floats

    @property
    def kernel(self) -> Kernel:
        return self.tree.kernel

    @property
    def radius(self) -> float:
        return self.tree.radius

    def own_terms(self) -> tuple[Floats, Floats]:
        """This rank's centres and their coefficients."""
        order = self.tree.cubes.order
        return self.tree.centres.points, unpermute(self.weights[: len(order)], order)

    def add_values(self, targets: BoxTree, out: Floats, factor: float = 1.0) -> None:
        """Add the sum, times a factor, to `out` of shape (len(targets), m)."""
        out += factor * self._sums(targets, self.kernel._profile(targets.dim), out.shape[1:])

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """Add the gradient to `out` of shape (len(targets), d, m)."""
        out += self._sums(targets, self.kernel._slope(targets.dim), out.shape[1:])

    def _sums(self, targets: BoxTree, profile: Profile, shape: tuple[int, ...]) -> Floats:
        lattice, gradient = self.tree.cubes.lattice, len(shape) > 1
        inside = lattice.holds(targets.points)
        sums = np.zeros((len(targets), *shape))
        if len(inside) < len(targets):
            outside = np.setdiff1d(np.arange(len(targets)), inside, assume_unique=True)
            distant, add = np.zeros((len(outside), *shape)), self._stand_in()
            (add.add_gradients if gradient else add.add_values)(targets.subset(outside), distant)
            sums[outside] = distant
        places, rows = lattice.sort(targets.points, inside)
        near = np.zeros((len(rows), prod(shape)))
        summation = multipoles.Summation(self, gradient, places, near)
        for number in range(1, lattice.depth + 1):
            level = self.tree.level(number, gradient)
            if not summation.descend(level, level.for_terms(profile), self.radius):
                break
        sums[rows] = near.reshape(len(rows), *shape)
        return sums

    def _stand_in(self) -> KernelSum:
        """A Chebyshev grid with the moments of all centres, for targets outside the lattice."""
        level, width = self.tree.level(2), self.weights.shape[1]
        count = max(level.degree, 0) + 1
        weights: Floats = np.zeros((count,) * self.tree.dim + (width,))
        weights[tuple(level.expansions.exponents[: level.size].T)] = self.all_moments.T
        for _ in range(self.tree.dim):
            weights = np.tensordot(weights, chebyshev_transform(count), (0, 0))
        nodes = np.stack(np.meshgrid(*[chebpts1(count)] * self.tree.dim, indexing="ij"), axis=-1)
        centre = self.tree.cubes.lattice.centres(_HOME)
        grid, order = BoxTree.build(
            centre + nodes.reshape(-1, self.tree.dim) * level.expansions.side / 2
        )
        return KernelSum(
            self.kernel, self.radius, grid, weights.reshape(width, -1).T.take(order, 0), 0
        )
