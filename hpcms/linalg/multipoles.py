"""Sums of radial basis functions (RBFs) of any width, by the fast multipole method (FMM).

The method is a black-box, or interpolation-based, FMM: it needs only values of the kernel, which it
expands in Chebyshev polynomials. See Fong and Darve, "The black-box fast multipole method". Here
the polynomials have bounded total degree, and the degree adapts to the level and the distance.

`MultipoleTree.weighted` is the upward pass: it forms the multipole moments (P2M), and sends them to
the ranks that need them. `MultipoleSum` runs the downward pass without communication: it translates
moments to local expansions (M2L), evaluates those (L2P), and sums the near field directly (P2P).
P2M and L2P run on every level, so there is no M2M or L2L.
"""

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
from .translations import ChebyshevExpansions, M2LOperators, chebyshev_transform

# The most points in a leaf, in 1, 2 and 3 dimensions. Larger leaves trade M2L for P2P work.
_LEAF_SIZES = (32, 64, 256)
_BEST_ACCURACY = 1e-14  # below this, rounding errors hide the truncation error
_SOURCE_CUBE = np.array([[2, 1, 1, 1, 0, 0, 0, 0]])  # the cube of level 2 that holds all centres


class MultipoleTree:
    """The source tree and the M2L operators with which a rank evaluates sums anywhere in its cells.

    The constructor and `weighted` are collective.

    Attributes
    ----------
    accuracy : float
        The root-mean-square error allowed in one value of the kernel.
    radius : float
        The distance at which the kernel falls to that accuracy. Farther cubes are ignored.
    """

    def __init__(self, centres: ClusterTree, kernel: Kernel, accuracy: float) -> None:
        self.centres, self.kernel, self.accuracy = centres, kernel, accuracy
        self.dim = dim = centres.local.dim
        self.radius = kernel._radius(dim, accuracy)
        self.cubes = CubeTree(centres, _LEAF_SIZES[dim - 1], self.radius)
        self._tolerance = max(accuracy, _BEST_ACCURACY)
        self._expansions: dict[int, ChebyshevExpansions] = {}
        # Ranks exchange moments, so rounding must not let them choose different degrees.
        deepest = reduce_max(centres.comm, self.cubes.table[:, LEVEL].max(initial=2))
        shared = [self.level(number).expansions for number in range(deepest + 1)]
        largest = reduce_max(centres.comm, [level.truncation_errors for level in shared])
        for expansions, errors in zip(shared, largest, strict=True):
            expansions.truncation_errors = errors

    def relaxed(self, accuracy: float) -> "MultipoleTree":
        """Return a copy that shares the tree and its matrices, for sums of lower accuracy."""
        tree = copy(self)
        tree.accuracy = max(accuracy, self.accuracy)
        return tree

    def level(self, number: int, for_gradients: bool = False) -> M2LOperators:
        """Return the M2L operators of one level. Its expansions are computed on first use."""
        if number not in self._expansions:
            side = float(self.cubes.lattice.side_at(number))
            profile = self.kernel._profile(self.dim)
            self._expansions[number] = ChebyshevExpansions(profile, self.dim, side, self._tolerance)
        # On levels 0 and 1 all cubes are adjacent, so there is no M2L.
        accuracy = max(self.accuracy, _BEST_ACCURACY) if number >= 2 else inf
        return M2LOperators(self._expansions[number], accuracy, for_gradients)

    def weighted(self, coefficients: Floats) -> "MultipoleSum":
        """Run the upward pass for the owned centres' (n, m) coefficients, and return the sum."""
        cubes, width = self.cubes, coefficients.shape[1]
        weights = cubes.extend_points(coefficients.take(cubes.order, axis=0))
        levels, is_inner = cubes.table[:, LEVEL], cubes.table[:, CHILDREN] > 0
        sizes = np.array([self.level(n).size for n in range(levels.max(initial=0) + 1)])
        lengths = sizes[levels] * is_inner * width
        own = cubes.table[: cubes.owned][is_inner[: cubes.owned]]
        by_level = [
            self._p2m(n, own[own[:, LEVEL] == n], weights).ravel() for n in range(len(sizes))
        ]
        moments = cubes.extend_runs(np.concatenate(by_level), lengths[: cubes.owned])
        source_cube = _SOURCE_CUBE.copy()
        source_cube[0, END] = len(coefficients)
        all_moments = reduce_sum(self.centres.comm, self._p2m(2, source_cube, weights)[0])
        return MultipoleSum(self, weights, moments, offsets_of(lengths), all_moments)

    def _p2m(self, number: int, table: Indices, weights: Floats) -> Floats:
        """Return the (k, m, p) moments of k cubes of one level, from their points (P2M)."""
        level, cubes = self.level(number), self.cubes
        moments = np.zeros((len(table), weights.shape[1], level.size))
        if level.size:
            multipoles.form_multipoles(cubes.lattice, level, table, cubes.points, weights, moments)
        return moments


@dataclass(frozen=True, eq=False)
class MultipoleSum:
    """The sum Σ_j c_j φ(|x - x_j|) for m sets of coefficients, with the methods of a `KernelSum`.

    Attributes
    ----------
    weights : ndarray
        The coefficients c_j of the cube tree's points.
    moments, moment_starts : ndarray
        The (m, p) multipole moments of each cube that has children, in one flat array, and the
        offset of each cube in it.
    all_moments : ndarray
        The (m, p) moments of the centres of all ranks together.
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
        """Return this rank's centres and their coefficients."""
        order = self.tree.cubes.order
        return self.tree.centres.points, unpermute(self.weights[: len(order)], order)

    def add_values(self, targets: BoxTree, out: Floats, factor: float = 1.0) -> None:
        """Add the sum, times a factor, to `out` of shape (len(targets), m)."""
        out += factor * self._sums(targets, self.kernel._profile(targets.dim), out.shape[1:])

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """Add the gradient to `out` of shape (len(targets), d, m)."""
        out += self._sums(targets, self.kernel._slope(targets.dim), out.shape[1:])

    def _sums(self, targets: BoxTree, profile: Profile, shape: tuple[int, ...]) -> Floats:
        """Run the downward pass. A result has the `shape` (m,), or (d, m) for a gradient."""
        lattice, gradient = self.tree.cubes.lattice, len(shape) > 1
        inside = lattice.holds(targets.points)
        sums = np.zeros((len(targets), *shape))
        if len(inside) < len(targets):
            outside = np.setdiff1d(np.arange(len(targets)), inside, assume_unique=True)
            distant, grid = np.zeros((len(outside), *shape)), self._equivalent_sources()
            (grid.add_gradients if gradient else grid.add_values)(targets.subset(outside), distant)
            sums[outside] = distant
        points, rows = lattice.sort(targets.points, inside)
        near = np.zeros((len(rows), prod(shape)))
        downward = multipoles.DownwardPass(self, gradient, points, near)
        for number in range(1, lattice.depth + 1):
            level = self.tree.level(number, gradient)
            if not downward.descend(level, level.p2p_profile(profile), self.radius):
                break
        sums[rows] = near.reshape(len(rows), *shape)
        return sums

    def _equivalent_sources(self) -> KernelSum:
        """Return sources on a Chebyshev grid that have the same moments as all the centres.

        Targets outside the root cube, which are far from all centres, sum over these (M2P).
        """
        level, width = self.tree.level(2), self.weights.shape[1]
        count = max(level.degree, 0) + 1
        weights: Floats = np.zeros((count,) * self.tree.dim + (width,))
        weights[tuple(level.expansions.exponents[: level.size].T)] = self.all_moments.T
        for _ in range(self.tree.dim):
            weights = np.tensordot(weights, chebyshev_transform(count), (0, 0))
        nodes = np.stack(np.meshgrid(*[chebpts1(count)] * self.tree.dim, indexing="ij"), axis=-1)
        centre = self.tree.cubes.lattice.centres(_SOURCE_CUBE)
        grid, order = BoxTree.build(
            centre + nodes.reshape(-1, self.tree.dim) * level.expansions.side / 2
        )
        return KernelSum(
            self.kernel, self.radius, grid, weights.reshape(width, -1).T.take(order, 0), 0
        )
