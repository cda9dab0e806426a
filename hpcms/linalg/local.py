"""Localized Lagrange and Newton bases: sparse approximate inverses of a kernel matrix.

See Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
spaces", section 4: equation (12) for footprints, (13) for the cut-off and (14) for the localized
Lagrange basis, (18) for the square root, and section 4.2 for the Newton basis.

The localized Newton basis is the factorized sparse approximate inverse (FSAI) of Kolotilina and
Yeremin. In statistics, it is the inverse Cholesky factor of the Vecchia approximation, in which a
Gaussian process at each point is conditioned only on the earlier points in its footprint.
"""

from dataclasses import asdict, dataclass
from math import inf
from typing import Any, Literal, TypedDict

import numpy as np

from .._native import footprints as native
from ..arrays import Floats, Indices
from ..geometry import ClusterTree, footprints
from ..geometry.footprints import Footprints
from ..inputs import require_between, require_choice, require_integer
from ..kernels import Kernel
from ..parallel import collectively, reduce_sum, require_memory
from .roots import inverse_root_terms

FACTORIZED_KINDS = ("newton", "root")  # these approximate the inverse by C Cᵀ, and the others by C
PRECONDITIONER_KINDS = (*FACTORIZED_KINDS, "lagrange")
_ORDERS = {"coarse-to-fine": footprints.coarse_to_fine, "tree": footprints.in_tree_order}
# The Newton basis's default in 1, 2 and more dimensions. More neighbours save CG iterations, but
# the set-up grows with their cube. Other kinds also use later points, and take twice as many.
_USUAL_NEIGHBOURS = (10, 30, 60)
_LEAST_EIGENVALUE = 1e-15  # smaller ones are rounding errors, since the kernel's diagonal is 1
_ROOT_ACCURACY = 1e-12  # takes about 60 shifts, each of which is only a tridiagonal solve


class PreconditionerReport(TypedDict):
    """The part of a fit's report that describes a localized basis.

    Attributes
    ----------
    kind : str
        The kind of basis, as in `Localization`.
    entries_per_column : float
        The mean number of coefficients of a basis function.
    regularised : int
        The number of footprints whose matrix was singular to rounding.
    """

    kind: str
    entries_per_column: float
    regularised: int


@dataclass(frozen=True)
class Localization:
    """The kind of a localized basis, and the rule for its footprints.

    The footprint of point i is the set of points whose RBFs make up basis function i. Let A_i be
    the matrix A + λI restricted to that footprint, and e the unit vector of point i in it. Pass
    this immutable object to `LocalBasis`, or to an estimator as its `preconditioner`. Creating it
    is local.

    Parameters
    ----------
    kind : {"newton", "root", "lagrange", "cutoff"}, default "newton"
        How the coefficients of function i are computed:

        - "newton": L⁻ᵀ e, where A_i = L Lᵀ and the footprint has only earlier points. This is the
          factorized sparse approximate inverse (FSAI), or Vecchia factor.
        - "root": A_i^(-1/2) e.
        - "lagrange": A_i⁻¹ e, the localized Lagrange function.
        - "cutoff": the entries of column i of the full inverse that lie in the footprint. The
          estimators do not accept this kind.
    neighbours : int, optional
        The number of nearest neighbours in a footprint, besides the point itself. For "newton", the
        default is 10, 30 or 60 in one, two or more dimensions. For other kinds it is twice that.
    kappa : float, optional
        Instead of `neighbours`, use all points within the radius κ h max(1, |log h|). Lengths are
        in units of the longest side of the bounding box. The fill distance h is estimated by the
        largest distance from a point to its nearest neighbour.
    order : {"coarse-to-fine", "tree"}, optional
        The order that defines the earlier points for "newton": that of nested subsets from coarse
        to fine, or that of the cluster tree. The default is "coarse-to-fine". With `kappa` it is
        "tree", since coarse points would have no earlier points within the radius.

    Raises
    ------
    ValueError
        If an argument is invalid, or if both `neighbours` and `kappa` are given.

    References
    ----------
    H. Harbrecht, R. Kempf and M. Multerer, "On quasi-localized dual pairs in reproducing
    kernel Hilbert spaces", 2024, section 4, equations (12) to (14) and (18).

    Examples
    --------
    >>> import numpy as np
    >>> from hpcms import Matern
    >>> from hpcms.bases import LocalBasis, Localization
    >>> points = np.random.default_rng(0).random((200, 2))
    >>> localization = Localization("lagrange", neighbours=9)
    >>> with LocalBasis(Matern(0.5, length_scale=0.3), points, localization) as basis:
    ...     print(basis.entries)
    2000
    """

    kind: Literal["newton", "root", "lagrange", "cutoff"] = "newton"
    neighbours: int | None = None
    kappa: float | None = None
    order: Literal["coarse-to-fine", "tree"] | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, (*PRECONDITIONER_KINDS, "cutoff"))
        require_choice("order", self.order, (*_ORDERS, None))
        if self.neighbours is not None and self.kappa is not None:
            raise ValueError("give neighbours or kappa, not both")
        if self.neighbours is not None:
            object.__setattr__(
                self, "neighbours", require_integer("neighbours", self.neighbours, 1)
            )
        if self.kappa is not None:
            object.__setattr__(self, "kappa", require_between("kappa", self.kappa, 0, inf))

    def _footprints(self, tree: ClusterTree) -> Footprints:
        """Return the footprint of each owned point. Collective."""
        order = self.order or ("tree" if self.kappa else "coarse-to-fine")
        keys = _ORDERS[order](tree) if self.kind == "newton" else None
        if self.kappa:
            return footprints.within(tree, footprints.radius_for(tree, self.kappa), keys)
        usual = usual_neighbours(tree.local.dim)
        if keys is None:
            return footprints.nearest_others(tree, self.neighbours or 2 * usual)
        return footprints.nearest_earlier(tree, self.neighbours or usual, keys)


def usual_neighbours(dim: int) -> int:
    """Return the default number of neighbours in a footprint of the Newton basis."""
    return _USUAL_NEIGHBOURS[min(dim, len(_USUAL_NEIGHBOURS)) - 1]


def checked_localization(name: str, given: Any, words: tuple[str | None, ...]) -> Any:
    """Return the argument `name`, after checking that it, or its kind, is one of `words`.

    A dictionary, as `described` makes, is turned back into a `Localization`.
    """
    if isinstance(given, dict):
        given = Localization(**given)
    require_choice(name, given.kind if isinstance(given, Localization) else given, words)
    return given


def described(given: Localization | str | None) -> Any:
    """Return the setting as plain data, for reports and model files."""
    return asdict(given) if isinstance(given, Localization) else given


@dataclass(frozen=True, eq=False)
class LocalFunctions:
    """The RBF coefficients of one localized basis function for each footprint.

    Attributes
    ----------
    values : ndarray
        The coefficients, function by function: first those of the footprint's members, and then
        that of its target point.
    jitters : ndarray
        The amount added to the diagonal of each footprint's matrix. It is zero unless the matrix
        was singular to rounding.
    """

    kind: str
    footprints: Footprints
    values: Floats
    jitters: Floats

    @classmethod
    def solve(
        cls,
        footprints: Footprints,
        kernel: Kernel,
        kind: str,
        ridge: float | Floats,
        own_ridge: float | Floats | None = None,
    ) -> "LocalFunctions":
        """Solve the small dense system of each footprint. Collective.

        `ridge` is the nugget, as one number or one for each owned point. Without `own_ridge`, the
        targets must be the owned points. With it, they may be any points, and it is their nugget.
        """
        halo, tree, sizes = footprints.halo, footprints.halo.tree, np.diff(footprints.starts) + 1
        widest = int(sizes.max(initial=1))
        # The compiled code works in two square arrays of doubles.
        require_memory(tree.comm, 16 * widest**2, "the largest footprint", "use smaller ones")
        ridge = np.full(len(tree.local), ridge)
        own = ridge if own_ridge is None else np.full(len(sizes), own_ridge)
        ridge = halo.extend(ridge)
        shifts: Floats = np.empty(0)
        weights: Floats = np.empty(0)
        if kind == "root":
            largest = widest + ridge.max(initial=0.0)  # Gershgorin's bound on the eigenvalues
            shifts, weights = inverse_root_terms(_LEAST_EIGENVALUE, largest, _ROOT_ACCURACY)
        with collectively(tree.comm):
            values, jitters = native.solve(
                kernel._profile(tree.local.dim), footprints.targets, own, halo.points.points, ridge,
                footprints.starts, footprints.members, shifts, weights,
            )  # fmt: skip
        functions = cls(kind, footprints, values, jitters)
        if kind == "lagrange":  # with the target last, A⁻¹ e is L⁻ᵀ e times its own last entry
            values *= functions.diagonal.repeat(sizes)
        return functions

    @property
    def starts(self) -> Indices:
        """The offset of each function in `values`, followed by the total length."""
        return self.footprints.starts + np.arange(len(self.footprints.starts))

    @property
    def diagonal(self) -> Floats:
        """Each function's coefficient at its own target.

        For the Newton basis, this is the reciprocal of the conditional standard deviation there.
        """
        return self.values[self.starts[1:] - 1]

    def combined(self, spread: Floats) -> Floats:
        """Return Cᵀ f, given f on the footprints as the (k, m) rows from `Footprints.spread`.

        For the Newton basis and the values of a Gaussian process, these are the standardised
        innovations of the Vecchia approximation.
        """
        if not len(spread):
            return spread
        return np.add.reduceat(self.values[:, None] * spread, self.starts[:-1])

    def described(self) -> PreconditionerReport:
        """Return the size of the basis and the number of regularised footprints. Collective."""
        tree = self.footprints.halo.tree
        counts = [len(self.values), np.count_nonzero(self.jitters)]
        entries, singular = reduce_sum(tree.comm, counts)
        return {
            "kind": self.kind,
            "entries_per_column": int(entries) / tree.size,
            "regularised": int(singular),
        }
