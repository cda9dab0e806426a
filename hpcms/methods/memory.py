"""The memory that a run will take, estimated before its data are read.

The operators state their own share. The other constants are fitted to measured peaks, and
benchmarks/scaling.py compares the estimate with those.
"""

from dataclasses import dataclass, replace
from math import gamma, inf, isfinite, pi

from ..linalg.sources import is_expandable
from ..parallel import Comm, require_memory
from .estimator import Estimator
from .multiscale import MultiscaleInterpolator
from .multiscale.wide_level import wide_level_bytes
from .solver.cost_model import cheapest_operator
from .solver.estimator import SolvingEstimator
from .solver.length_scales import ROW_ENTRIES, usual_overlap
from .solver.operators import MatrixTraits
from .stored_groups import COPIES

PROGRAM = 180e6  # bytes of Python, MPI, PETSc and the libraries that read tables

# Among random points, the largest level has this part of the entries that a grid's would have.
_RANDOM_SHARE = (0.25, 0.17, 0.36)
_TEMPORARY, _PER_COLUMN = 70, 26  # bytes for each site, and for each value, while levels are made
_BEYOND_BUDGET = (10, 25)  # bytes for each site that a budget does not count: no matrix, and one
_MONOLITHIC = 3.5  # times the sequential solver's memory


@dataclass(frozen=True)
class MemoryEstimate:
    """The bytes that a fit takes on each rank.

    Attributes
    ----------
    least : float
        The bytes with no matrix stored. A fit that lacks even these is refused.
    scattered, gridded : float
        The bytes if the sites lie at random, and if they form a regular grid.
    """

    least: float
    scattered: float
    gridded: float

    @classmethod
    def of(
        cls, model: Estimator, rows: int, dim: int, columns: int, ranks: int
    ) -> "MemoryEstimate":
        # The input, its sorted copy, and the levels. On the sphere a site has a coordinate more.
        least = 60 + 40 * (dim + model.lonlat) + 24 * columns
        held = least + _TEMPORARY + _PER_COLUMN * columns
        peaks = [_site_bytes(model, dim, held, s) for s in (_RANDOM_SHARE[min(dim, 3) - 1], 1.0)]
        fixed = PROGRAM
        if isinstance(model, MultiscaleInterpolator):
            fixed += model._is_method_open * wide_level_bytes(rows, dim + model.lonlat) / ranks
            beyond = _BEYOND_BUDGET[model._is_method_open] + _PER_COLUMN * model.lonlat
            budget = model._bytes_per_site(dim, columns) + beyond
            peaks = [min(peak, budget) for peak in peaks]
        return cls(*(fixed + rows / ranks * need for need in (least, *peaks)))

    def require(self, comm: Comm, rows: int) -> None:
        """Refuse a fit that lacks the least memory. Collective."""
        what = f"a fit of {rows:,} rows, even with no matrix,"
        require_memory(comm, self.least, what, "use more nodes")


def evaluation_bytes(method: str, stored: float, numbers: float) -> float:
    """Estimate a rank's bytes from its share of the model file, and of the queries and results."""
    copies = 1.1 if method == "sparse-grid" else COPIES
    return PROGRAM + copies * stored + 32 * numbers


def _site_bytes(model: Estimator, dim: int, held: float, share: float) -> float:
    """Return the peak bytes for a site, if the largest level has that share of a grid's entries."""
    if isinstance(model, MultiscaleInterpolator):
        traits = _traits_on_a_grid(model, dim)
        traits = replace(traits, row_length=share * traits.row_length)
        operator = model._operator or cheapest_operator(traits)
        keeps_all_levels = model.solver == "monolithic" and operator.is_exact
        return (held + operator.memory(traits)) * (_MONOLITHIC if keeps_all_levels else 1)
    if isinstance(model, SolvingEstimator):
        # The rows of one kernel are unknown until the data are read, so they count as long.
        traits = MatrixTraits(min(dim, 3), inf, True)
        need = model._operator.memory(traits) if model._operator else inf
        return max(held, need if isfinite(need) else cheapest_operator(traits).memory(traits))
    return held


def _traits_on_a_grid(model: MultiscaleInterpolator, dim: int) -> MatrixTraits:
    kernel = model._first_kernel()
    radius = kernel._at_scale(model.overlap or usual_overlap(kernel))._radius(dim, model.truncation)
    row_length = pi ** (dim / 2) / gamma(dim / 2 + 1) * radius**dim
    if dim > 2 and not model.overlap and isfinite(kernel._profile(dim).radius):
        row_length = min(row_length, ROW_ENTRIES)
    return MatrixTraits(dim, row_length, is_expandable(kernel, dim), model.compression)
