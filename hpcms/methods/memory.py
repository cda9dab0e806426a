"""How much memory a run will take, known before its data are read.

The constants are fitted to measured peaks; benchmarks/scaling.py compares the two.
"""

from dataclasses import dataclass
from math import gamma, isfinite, pi, prod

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
_BYTES_PER_ENTRY = 12
_MULTIPOLES = (100, 100, 800)  # bytes for each site, in one, two and more dimensions
_SAMPLETS = (2000, 6000, 30_000)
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
        dim += getattr(model, "lonlat", False)
        least = 60 + 40 * dim + 50 * columns  # the input, its sorted copy, and the levels
        more = _beyond_data(model, dim - getattr(model, "lonlat", False), columns, least)
        share = rows / ranks
        return cls(*(PROGRAM + share * (least + extra) for extra in (0, *more)))

    def require(self, comm: Comm, rows: int) -> None:
        """Collective."""
        what = f"a fit of {rows:,} rows, even with no matrix,"
        require_memory(comm, self.least, what, "use more nodes")


def evaluation_bytes(method: str, stored: float, numbers: float) -> float:
    """On a rank with that many bytes of a model's file, and numbers of queries and results."""
    copies = 1.1 if method == "sparse-grid" else 3.0  # levels are sorted into trees as they load
    return PROGRAM + copies * stored + 32 * numbers


def _beyond_data(model: Estimator, dim: int, columns: int, least: float) -> tuple[float, float]:
    """Bytes for each site, at random and on a grid."""
    order = min(dim, 3) - 1
    if isinstance(model, QuasiInterpolator):
        return (100, 150) if model.manifold is None else (45 * columns,) * 2
    assert isinstance(model, MultiscaleInterpolator | KernelInterpolator)
    if model.operator == "samplet":
        return (_SAMPLETS[order],) * 2
    basis = BYTES_PER_MEMBER * usual_neighbours(dim) * (model.operator != "matrix-free")
    if isinstance(model, KernelInterpolator):
        return (basis - least + _MULTIPOLES[order],) * 2 if basis else (_MULTIPOLES[order],) * 2
    entries = _row_length(model, dim) * _BYTES_PER_ENTRY * (model.operator in ("auto", "sparse"))
    needs = [entries * _RANDOM_SHARE[order], entries * 0.9]
    if model.operator == "fast-sum" or (entries and model.overlap):
        needs = [need + basis * share for need, share in zip(needs, (0.4, 1.0), strict=True)]
    factor = _MONOLITHIC if model.solver == "monolithic" else 1.0
    scattered, gridded = (factor * (least + 80 + need) - least for need in needs)
    return scattered, gridded


def _row_length(model: MultiscaleInterpolator, dim: int) -> float:
    """On a grid of the level's spacing."""
    kernel = model._first_kernel()
    overlap = model.overlap or usual_overlap(kernel)
    radius = kernel._at_scale(overlap)._radius(dim, model.truncation)
    ball = pi ** (dim / 2) / gamma(dim / 2 + 1) * prod([radius] * dim)
    is_capped = dim > 2 and not model.overlap and isfinite(kernel._profile(dim).radius)
    return min(ball, ROW_ENTRIES) if is_capped else ball
