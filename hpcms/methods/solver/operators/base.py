"""The protocol of an operator: cost, memory, build, apply and tighten.

Operators import PETSc only when they are built, so that loading a model never starts it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ....arrays import Floats
from ....geometry import ClusterTree
from ....kernels import Kernel
from ....linalg.refinement import Solve
from ....linalg.sources import Sources, Sum
from ....parallel import has_room
from ....samplets.compression import Compression
from ...records import LevelReport

if TYPE_CHECKING:
    from ....linalg.preconditioner import ApproximateInverse

_HEADROOM = 5 / 3  # over a matrix's own bytes: for the solver's vectors, and a sampled row length


@dataclass(frozen=True)
class MatrixTraits:
    """All that the cost and the memory of a level's matrix depend on.

    Attributes
    ----------
    dim : int
        The dimension of the points.
    row_length : float
        The mean number of centres within the kernel's radius.
    is_expandable : bool
        Whether polynomials approximate the far field, as the FMM and samplets need.
    compression : Compression, float or None
        What the user has asked for, if anything.
    """

    dim: int
    row_length: float
    is_expandable: bool
    compression: Compression | float | None = None


class KspSettings(NamedTuple):
    prefix: str
    options: Mapping[str, Any]
    preconditioner: "ApproximateInverse | None"


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    """The kernel matrix A of a level, in one form. All methods of an instance are collective.

    `room` is the bytes that it should take on this rank, if it can trade time for memory.
    """

    name: ClassVar[str]
    has_entries: ClassVar[bool] = True  # which factorisations and most of PETSc's PCs need
    is_exact: ClassVar[bool] = True  # or else solves go through `tighten` and iterative refinement
    may_use_fmm: ClassVar[bool] = True  # for the sums that evaluate the level
    # The kernel of a multiscale fit whose length scales or compression the user has set.
    default_kernel: ClassVar[Kernel | None] = None

    sources: Sources
    traits: MatrixTraits
    room: float = field(default=inf, kw_only=True)

    @staticmethod
    @abstractmethod
    def cost(traits: MatrixTraits) -> float:
        """Return the length of the sparse rows that cost as much; infinity if it is unsuitable."""

    @staticmethod
    @abstractmethod
    def memory(traits: MatrixTraits) -> float:
        """Return the bytes that a row takes during a solve."""

    @abstractmethod
    def build(
        self, ridge: float | Floats, ksp: KspSettings
    ) -> AbstractContextManager[tuple[Solve, LevelReport]]:
        """Assemble A + diag(ridge), and give its solver and its report until the context ends."""

    def apply(self, ridge: float | Floats, columns: Floats, accuracy: float = 0.0) -> Floats:
        """Return (A + diag(ridge)) times (n, m) columns, by kernel sums and without compression."""
        return self.sources.product(columns, accuracy) + (ridge * columns.T).T

    def tighten(
        self, ridge: float | Floats, ksp: KspSettings, target: float
    ) -> Iterator["Operator"]:
        """Yield ever more accurate versions of this operator, to be built until one solves."""
        yield self

    def needs_preconditioner(self, plain_products: float) -> bool:
        """Tell whether the Newton basis pays, if CG would take that many products without it."""
        return True

    def block_row_product(self, earlier: Iterable[Sum]) -> Floats | float | None:
        """Return the earlier levels' sum at the centres, or None to leave that to kernel sums."""
        return None

    @classmethod
    def fits(cls, centres: ClusterTree, traits: MatrixTraits, more_per_row: float = 0) -> bool:
        """Tell whether all ranks have room for the operator, and for more bytes. Collective."""
        per_row = _HEADROOM * cls.memory(traits) + more_per_row
        return has_room(centres.comm, per_row * len(centres.local))
