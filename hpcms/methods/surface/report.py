"""The report of a surface reconstruction."""

from typing import Any, TypedDict


class SurfaceReport(TypedDict, total=False):
    """The keys of a surface's `report_`, with their types. docs/surfaces.md describes them."""

    method: str
    points: int
    zero_normals: int
    stray_points: int
    noise: float
    estimated_normals: bool
    contradicting_normals: int
    flipped: bool
    samples: int
    resolution: int
    evaluated_nodes: int
    pieces: int
    dropped_pieces: int
    vertices: int
    triangles: int
    ranks: int
    seconds: float
    phases: list[Any]
