"""The keys and types of the reports of fits to scattered data.

They are dictionaries at run time, since users read them as `report_` and model files hold them as
JSON. docs/python.md explains each key. A key that only some fits have is optional.
"""

from typing import Any, TypedDict


class PreconditionerReport(TypedDict):
    kind: str
    entries_per_column: float
    regularised: int


class LevelReport(TypedDict, total=False):
    """The record of one level, which the solver begins and the `LevelRecorder` completes."""

    level: int
    points: int
    length_scale: float
    fill_distance: float
    separation_radius: float | None
    entries_per_row: float | None
    iterations: int
    residual: float
    seconds: float
    # Levels that solve a linear system.
    operator: str
    preconditioner: PreconditionerReport
    compression: dict[str, Any]
    compression_error: float
    ranks: int
    iterations_in_all_sweeps: int
    # Levels of quasi-interpolation.
    dropped: int
    unconverged_means: int
    lowered_degrees: int
