"""Localized Lagrange and Newton bases: sparse stand-ins for the inverse of a kernel matrix."""

from dataclasses import asdict, dataclass
from math import inf
from typing import Any, Literal

import numpy as np

from .._native import footprints as native
from ..arrays import Floats, Indices
from ..geometry import ClusterTree, footprints
from ..geometry.footprints import Footprints
from ..inputs import require_between, require_choice, require_whole
from ..kernels import Kernel
from ..parallel import collectively, reduce_sum, require_memory
from .roots import inverse_root_terms

FACTORS = ("newton", "root")  # their coefficients C stand for the inverse as C Cᵀ
KINDS = (*FACTORS, "lagrange")
_ORDERS = {"coarse-to-fine": footprints.coarse_to_fine, "tree": footprints.in_tree_order}
# For the Newton basis in one, two and more dimensions. Other kinds look both ways, and take twice.
_USUAL_NEIGHBOURS = (10, 30, 60)
_LEAST_EIGENVALUE, _ROOT_ACCURACY = 1e-15, 1e-12


@dataclass(frozen=True)
class Localization:
    """Which local basis to build, and on what footprints.

    With A_i the matrix A + λI on point i's footprint, and e that point's unit vector there, the
    coefficients of function i are:

    Args:
        kind: "newton": L⁻ᵀ e, where A_i = L Lᵀ and the footprint has only earlier points. "root":
            A_i^(-1/2) e. "lagrange": A_i⁻¹ e. "cutoff": the entries of the whole inverse.
        neighbours: a footprint has its own point and this many nearest ones.
        kappa: or else all points within κ h |log h|, where h is the fill distance.
        order: which points are earlier: "coarse-to-fine", or those to the left in the "tree". By
            default the first with neighbours; with `kappa` it would leave coarse points alone.
    """

    kind: Literal["newton", "root", "lagrange", "cutoff"] = "newton"
    neighbours: int | None = None
    kappa: float | None = None
    order: Literal["coarse-to-fine", "tree"] | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, (*KINDS, "cutoff"))
        require_choice("order", self.order, (*_ORDERS, None))
        if self.neighbours is not None and self.kappa is not None:
            raise ValueError("give neighbours or kappa, not both")
        if self.neighbours is not None:
            object.__setattr__(self, "neighbours", require_whole("neighbours", self.neighbours, 1))
        if self.kappa is not None:
            object.__setattr__(self, "kappa", require_between("kappa", self.kappa, 0, inf))

    def _footprints(self, tree: ClusterTree) -> Footprints:
        """Collective."""
        order = self.order or ("tree" if self.kappa else "coarse-to-fine")
        turns = _ORDERS[order](tree) if self.kind == "newton" else None
        if self.kappa:
            return footprints.within(tree, footprints.radius_for(tree, self.kappa), turns)
        usual = usual_neighbours(tree.local.dim)
        if turns is None:
            return footprints.nearest_others(tree, self.neighbours or 2 * usual)
        return footprints.nearest_earlier(tree, self.neighbours or usual, turns)


def usual_neighbours(dim: int) -> int:
    return _USUAL_NEIGHBOURS[min(dim, len(_USUAL_NEIGHBOURS)) - 1]


def checked_localization(name: str, given: Any, words: tuple[str | None, ...]) -> Any:
    """One of the words, or a `Localization`; also from the plain data of `described`."""
    if isinstance(given, dict):
        given = Localization(**given)
    require_choice(name, given.kind if isinstance(given, Localization) else given, words)
    return given


def described(given: Localization | str | None) -> Any:
    return asdict(given) if isinstance(given, Localization) else given


@dataclass(frozen=True, eq=False)
class LocalFunctions:
    """A run of coefficients for each footprint: its members', and then its target's.

    Attributes:
        jitters: what each footprint's diagonal got, if its matrix was singular to rounding.
    """

    kind: str
    footprints: Footprints
    values: Floats
    jitters: Floats

    @classmethod
    def solve(
        cls,
        where: Footprints,
        kernel: Kernel,
        kind: str,
        ridge: float | Floats,
        own_ridge: float | None = None,
    ) -> "LocalFunctions":
        """The targets have the owned points' ridge, unless `own_ridge` is given. Collective."""
        tree, sizes = where.halo.tree, np.diff(where.starts) + 1
        widest = int(sizes.max(initial=1))
        require_memory(tree.comm, 16 * widest**2, "the largest footprint", "use smaller ones")
        ridge = np.full(len(tree.local), ridge)
        own = ridge if own_ridge is None else np.full(len(sizes), own_ridge)
        ridge = where.halo.extend(ridge)
        shifts: Floats = np.empty(0)
        weights: Floats = np.empty(0)
        if kind == "root":
            largest = widest + ridge.max(initial=0.0)
            shifts, weights = inverse_root_terms(_LEAST_EIGENVALUE, largest, _ROOT_ACCURACY)
        with collectively(tree.comm):
            values, jitters = native.solve(
                kernel._profile(tree.local.dim), where.targets, own, where.halo.points.points,
                ridge, where.starts, where.members, shifts, weights,
            )  # fmt: skip
        functions = cls(kind, where, values, jitters)
        if kind == "lagrange":
            values *= functions.diagonal.repeat(sizes)
        return functions

    @property
    def starts(self) -> Indices:
        return self.footprints.starts + np.arange(len(self.footprints.starts))

    @property
    def diagonal(self) -> Floats:
        """Each target's own coefficient."""
        return self.values[self.starts[1:] - 1]

    def combined(self, spread: Floats) -> Floats:
        """Each function's coefficients times the (k, m) rows that `Footprints.spread` gives.

        For Newton functions and a process's values, these are its standardised innovations.
        """
        if not len(spread):
            return spread
        return np.add.reduceat(self.values[:, None] * spread, self.starts[:-1])

    def described(self) -> dict[str, Any]:
        """For a report. Collective."""
        tree = self.footprints.halo.tree
        entries, singular = reduce_sum(
            tree.comm, [len(self.values), np.count_nonzero(self.jitters)]
        )
        return {
            "kind": self.kind,
            "entries_per_column": int(entries) / tree.size,
            "regularised": int(singular),
        }
