"""The keys of a sparse-grid fit's report, with their types."""

from typing import Any, TypedDict


class GridReport(TypedDict, total=False):
    """The dictionary that users see as `report_`. docs/fixed-grids.md describes its keys.

    Only a part of a fit has `part`, `sketch`, `mean_of_one` and `gap_losses`, and only a fit by the
    command line has `source`. Only a model with several outputs has `estimated_rmse`. A merged
    model lacks `resumed_entries` and `phases`, and an older file may lack `evaluations` and
    `estimated_error`.
    """

    method: str
    points: int
    subproblems: int
    entries: int
    evaluations: int
    factor_points: list[int]
    ridge: float
    resumed_entries: int
    part: list[int]
    sketch: list[float]
    mean_of_one: float
    gap_losses: list[list[float]]
    estimated_error: float | None
    estimated_rmse: list[float | None]
    ranks: int
    seconds: float
    phases: list[Any]
    source: str
