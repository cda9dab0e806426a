"""The keys and types of the reports of fits to scattered data; docs/multiscale.md explains them.

At run time they are dictionaries, which users read as `report_` and model files hold as JSON.
"""

from typing import Any, TypedDict

from ..linalg.local import PreconditionerReport
from ..parallel import PhaseReport


class FactorReport(TypedDict):
    """The number of entries of a sparse Cholesky factor, and NumPy's name of their type."""

    entries: int
    precision: str


class LevelReport(TypedDict, total=False):
    """The record of one level, which its solver begins and the `LevelRecorder` completes."""

    level: int
    points: int
    kernel: dict[str, Any]
    length_scale: float
    fill_distance: float
    separation_radius: float | None
    entries_per_row: float | None
    iterations: int
    residual: float
    seconds: float
    operator: str
    degree: int
    preconditioner: PreconditionerReport
    compression: dict[str, Any]
    compression_error: float
    factor: FactorReport
    ranks: int
    iterations_in_all_sweeps: int
    dropped: int
    unconverged_means: int
    lowered_degrees: int


class StructureReport(TypedDict):
    """One of a covariance's nested structures. Only a Matérn kernel has a `smoothness`."""

    smoothness: float | None
    range: float
    practical_range: float
    share: float


class CovarianceReport(TypedDict, total=False):
    """The Gaussian process of a kriging fit. The lists of numbers have one for each column."""

    sill: list[float | None]
    nugget: list[float | None]
    structures: list[StructureReport]
    undetermined: list[str]
    log_likelihood: list[float | None]
    widening: float


class CovariateReport(TypedDict):
    """The effect of one covariate on each column."""

    name: str
    coefficient: list[float | None]
    standard_error: list[float | None]


class FitReport(TypedDict, total=False):
    """The record of a whole fit, or of one of its groups of columns."""

    method: str
    kernel: dict[str, Any]
    smoothing: float
    covariance: CovarianceReport
    covariates: list[CovariateReport]
    opening: str
    degree: int
    manifold: dict[str, Any] | None
    regions: int
    median_jump: float
    stray_sites: int
    thresholded_entries: int
    points: int
    merged_rows: int
    conflicts: int
    missing_values: int
    levels: list[LevelReport]
    resumed_levels: int
    rms_misfit: float
    max_misfit: float
    rms_spread: float
    estimated_error: float | None
    estimated_rmse: list[float | None]
    value_range: list[list[float | None]]
    rescale: dict[str, Any]
    columns: list[int]
    groups: list["FitReport"]
    ranks: int
    seconds: float
    phases: list[PhaseReport]
