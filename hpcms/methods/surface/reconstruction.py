"""From a scan to a mesh."""

import warnings
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...errors import DataWarning, FitWarning
from ...geometry import ClusterTree
from ...geometry.nesting import typical_spacing
from ...geometry.repeats import merge_repeats, plain_means
from ...geometry.spacing import neighbour_distances
from ...inputs import checked_comm, checked_samples, require_between, require_same, require_whole
from ...io.atomic import PathLike
from ...kernels import Matern
from ...parallel import (
    Comm,
    Phases,
    collective_call,
    collectively,
    local_call,
    reduce_max,
    reduce_sum,
    require_memory,
)
from ..kernel import KernelInterpolator
from ..report import log_for
from .band import CubicGrid, NodeValues, follow
from .distances import signed_distances
from .triangles import triangulate

_FEWEST_POINTS = 4
_MARGIN = 0.1  # on each side of the scan, in its longest side
_NODES_PER_SPACING, _USUAL_RESOLUTIONS = 2, (64, 1000)
_RESOLUTIONS = (8, 2**20)  # beyond, numbers of vertices would leave 64 bits
_BYTES_PER_CELL = 900
# Far below what a grid can show.
_TOLERANCE, _TRUNCATION = 1e-6, 1e-8


@dataclass(frozen=True, eq=False)
class Surface:
    """A closed mesh that the ranks share.

    Attributes:
        vertices: (n, 3), this rank's. They are numbered through all ranks in turn.
        triangles: (k, 3), this rank's, as such numbers. They run anticlockwise seen from outside.
        model: the fitted signed distance, which is negative inside.
        report_: counts and times, the same on all ranks.
    """

    vertices: Floats
    triangles: Indices
    model: KernelInterpolator
    report_: dict[str, Any]

    @local_call
    def save(self, path: PathLike) -> None:
        """Write a .ply, .obj or .stl file, which is either whole or left as it was. Collective."""
        from ...io.meshes import write_mesh

        write_mesh(self.model.comm, path, self.vertices, self.triangles)


@collective_call
def reconstruct_surface(
    points: ArrayLike,
    normals: ArrayLike,
    *,
    resolution: int | None = None,
    smoothing: float = 0.0,
    checkpoint: PathLike | None = None,
    verbose: bool = False,
    comm: Comm | None = None,
) -> Surface:
    """The closed surface through this rank's (n, 3) points, given their normals. Collective.

    Args:
        normals: of any length, all outward or all inward. Points with a zero normal are skipped.
        resolution: the grid's nodes along each axis. By default a cell is half the points' spacing.
        smoothing: λ, for noisy points. The surface evens out details of about λ diameters.
        checkpoint: a folder that keeps the fit once it is done, and from which it is taken up.
    """
    comm = checked_comm(comm)
    phases, log = Phases(comm), log_for(comm, verbose)
    with collectively(comm):
        if resolution is not None:
            require_between(
                "resolution", require_whole("resolution", resolution, 1), *_RESOLUTIONS, True
            )
    require_same(comm, resolution)
    scan, unit_normals, report = _oriented(comm, points, normals)
    spacing = typical_spacing(scan)
    grid = _grid_around(scan, spacing, resolution)
    kernel = Matern(0.5, scan.partition.diameter)
    model = KernelInterpolator(
        kernel, smoothing=smoothing, trend="constant", tolerance=_TOLERANCE, truncation=_TRUNCATION,
        verbose=verbose, comm=comm,
    )  # fmt: skip
    model._checks_itself = False  # a signed distance is meant to outgrow its samples
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # steps may meet, and a scan may be flat
        samples = signed_distances(scan, unit_normals, spacing)
        phases.end("offset")
        model.fit(*samples, checkpoint=checkpoint)
        phases.adopt(model.report_["phases"])
        del samples

    values = NodeValues(grid, model.predict)
    vertices, triangles = triangulate(grid, *follow(grid, values, scan.points))
    phases.end("mesh")
    counts = reduce_sum(comm, [len(vertices), len(triangles)])
    if not counts[1]:
        raise ValueError(f"a grid of {grid.size}³ nodes finds no surface: raise the resolution")
    if values.is_cut:
        message = (
            "the scan encloses nothing, or has a wide opening: the grid's faces close the mesh"
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    report |= {
        "samples": model.report_["points"],
        "resolution": grid.size,
        "evaluated_nodes": len(values),
        "vertices": int(counts[0]),
        "triangles": int(counts[1]),
        **phases.summary(),
    }
    log(f"{report['evaluated_nodes']:,} of {grid.size}³ nodes lie along the surface")
    return Surface(vertices, triangles, model, {"method": "surface", **report})


def _oriented(comm: Comm, points: Any, normals: Any) -> tuple[ClusterTree, Floats, dict[str, Any]]:
    """The distinct points that have a normal, and those as outward unit vectors."""
    if reduce_max(comm, normals is None and points is not None):
        raise ValueError("a surface needs a normal at each point, to tell inside from outside")
    points, normals, shape = checked_samples(comm, points, normals)
    if (points.shape[1], shape) != (3, (3,)):
        raise ValueError("points and normals must both have shape (n, 3)")
    scan, normals = ClusterTree.build(comm, points, _normalised(normals))
    scan, normals, _ = merge_repeats(scan, normals, True, plain_means)
    usable = np.flatnonzero(np.linalg.norm(normals, axis=1) > 1e-8)
    if (count := reduce_sum(comm, len(usable))) < _FEWEST_POINTS:
        raise ValueError(f"a surface needs {_FEWEST_POINTS} points with a normal, not {count}")
    if skipped := scan.size - count:
        warnings.warn(f"skipped {skipped:,} points with a zero normal", DataWarning, stacklevel=3)
    scan, normals = ClusterTree.build(comm, scan.points[usable], _normalised(normals[usable]))
    # By Gauss's theorem this is about the volume inside, or its negative.
    areas = neighbour_distances(scan) ** 2
    middle = reduce_sum(comm, areas @ scan.points) / reduce_sum(comm, areas.sum())
    is_inward = reduce_sum(comm, areas @ ((scan.points - middle) * normals).sum(axis=1)) < 0
    report = {"points": count, "zero_normals": skipped, "flipped": is_inward}
    return scan, -normals if is_inward else normals, report


def _normalised(vectors: Floats) -> Floats:
    largest = np.abs(vectors).max(axis=1, keepdims=True, initial=0.0)
    vectors = vectors / np.where(largest > 0, largest, 1)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)


def _grid_around(scan: ClusterTree, spacing: float, resolution: int | None) -> CubicGrid:
    bounds = scan.partition.bounds
    side = float(np.ptp(bounds, axis=0).max()) * (1 + 2 * _MARGIN)
    size = resolution or int(
        np.clip(ceil(_NODES_PER_SPACING * side / spacing), *_USUAL_RESOLUTIONS)
    )
    needed = _BYTES_PER_CELL * 2 * size**2 / scan.comm.size
    require_memory(scan.comm, needed, f"a mesh on {size}³ nodes", "use a lower resolution")
    return CubicGrid(scan.comm, bounds.mean(axis=0) - side / 2, side / (size - 1), int(size))
