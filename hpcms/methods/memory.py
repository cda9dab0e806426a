"""How much memory a run will take, known before its data are read.

The constants are fitted to measured peaks; benchmarks/scaling.py compares the two.
"""

from dataclasses import dataclass
from math import gamma, isfinite, pi

from ..geometry.footprints import BYTES_PER_MEMBER
from ..linalg.local import usual_neighbours
from ..parallel import Comm, require_memory
from .estimator import Estimator
from .kernel import KernelInterpolator
from .multiscale import MultiscaleInterpolator
from .multiscale.scales import ROW_ENTRIES, usual_overlap
from .quasi import QuasiInterpolator

PROGRAM = 180e6  # bytes of Python, MPI, PETSc and the libraries that read tables

# Among random points, the largest level has this part of the entries that a grid's would have.
_RANDOM_SHARE = (0.25, 0.17, 0.36)
_BYTES_PER_ENTRY = 6  # a pair is stored once
_PASSING = 70  # bytes for each site, while levels are made
_MULTIPOLES = (100, 100, 800)  # bytes for each site, in one, two and more dimensions
_SAMPLETS = (2000, 6000, 30_000)  # the same; only that for the plane is measured
_MONOLITHIC = 3.5  # times the sequential solver's memory


@dataclass(frozen=True)
class Estimate:
    """Bytes on each rank.

    Attributes:
        least: with no matrix stored. A fit that lacks even this is refused.
        scattered, gridded: if the sites lie at random, and if they form a regular grid.
    """

    least: float
    scattered: float
    gridded: float

    @classmethod
    def of(cls, model: Estimator, rows: int, dim: int, columns: int, ranks: int) -> "Estimate":
        # The input, its sorted copy, and the levels. On the sphere a site has a coordinate more.
        least = 60 + 40 * (dim + getattr(model, "lonlat", False)) + 24 * columns
        needs = least, *(max(least, need) for need in _site_bytes(model, dim, columns, least))
        return cls(*(PROGRAM + rows / ranks * need for need in needs))

    def require(self, comm: Comm, rows: int) -> None:
        """Collective."""
        what = f"a fit of {rows:,} rows, even with no matrix,"
        require_memory(comm, self.least, what, "use more nodes")


def evaluation_bytes(method: str, stored: float, numbers: float) -> float:
    """On a rank with that many bytes of a model's file, and numbers of queries and results."""
    copies = 1.1 if method == "sparse-grid" else 3.0  # levels are sorted into trees as they load
    return PROGRAM + copies * stored + 32 * numbers


def _site_bytes(model: Estimator, dim: int, columns: int, least: float) -> tuple[float, float]:
    """At random and on a grid."""
    order, held = min(dim, 3) - 1, least + _PASSING + 26 * columns
    if isinstance(model, QuasiInterpolator):
        return held, held
    assert isinstance(model, MultiscaleInterpolator | KernelInterpolator)
    if model.operator == "samplet":
        return (held + _SAMPLETS[order],) * 2
    basis = BYTES_PER_MEMBER * usual_neighbours(dim) * (model.operator != "matrix-free")
    if isinstance(model, KernelInterpolator):
        return (max(held, basis) + _MULTIPOLES[order],) * 2
    full = basis if model.operator == "fast-sum" else _row_length(model, dim) * _BYTES_PER_ENTRY
    full *= model.operator != "matrix-free"
    factor = _MONOLITHIC if model.solver == "monolithic" else 1.0
    return factor * (held + full * _RANDOM_SHARE[order]), factor * (held + full)


def _row_length(model: MultiscaleInterpolator, dim: int) -> float:
    """On a grid of the level's spacing."""
    kernel = model._first_kernel()
    overlap = model.overlap or usual_overlap(kernel)
    radius = kernel._at_scale(overlap)._radius(dim, model.truncation)
    ball = pi ** (dim / 2) / gamma(dim / 2 + 1) * radius**dim
    is_capped = dim > 2 and not model.overlap and isfinite(kernel._profile(dim).radius)
    return min(ball, ROW_ENTRIES) if is_capped else ball
