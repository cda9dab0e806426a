"""Reconstruction of a closed mesh from a scan with normals.

The signed distance is interpolated with the exponential kernel, as in section 6.4 of Harbrecht,
Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces".
"""

import warnings
from dataclasses import dataclass
from math import ceil
from typing import Any, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...errors import DataWarning, FitWarning, warn
from ...geometry import ClusterTree
from ...geometry.nesting import typical_spacing
from ...geometry.repeats import merge_repeats, plain_means
from ...geometry.spacing import neighbour_distances
from ...inputs import checked_comm, checked_samples, require_between, require_integer, require_same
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
from ..inspection import skip_self_check
from ..kernel import KernelInterpolator
from ..report import log_for
from .band import CubicGrid, NodeValues, follow_zero_set
from .distances import signed_distances
from .triangles import triangulate

_FEWEST_POINTS = 4  # a tetrahedron is the smallest closed mesh
_MARGIN = 0.1  # room on each side for the caps of holes, as a share of the scan's longest side
_NODES_PER_SPACING = 2  # it trades detail against triangles, whose number grows with its square
_DEFAULT_SIZES = (64, 1000)  # so that a sparse scan looks smooth, and a dense one stays cheap
_RESOLUTIONS = (8, 2**20)  # beyond the upper limit, the vertices' keys would overflow 64 bits
_BYTES_PER_CELL = 900  # a rough allowance for each crossed cell, of which about 2 n² are expected
_TOLERANCE, _TRUNCATION = 1e-6, 1e-8  # these errors are far below what a grid can show


class SurfaceReport(TypedDict, total=False):
    """The keys of a surface's `report_`, with their types. docs/surfaces.md describes them."""

    method: str
    points: int
    zero_normals: int
    flipped: bool
    samples: int
    resolution: int
    evaluated_nodes: int
    vertices: int
    triangles: int
    ranks: int
    seconds: float
    phases: list[Any]


@dataclass(frozen=True, eq=False)
class Surface:
    """A closed triangle mesh that is distributed over the ranks.

    Attributes
    ----------
    vertices : ndarray of shape (n, 3)
        This rank's vertices. Their global numbers run through all ranks in turn.
    triangles : ndarray of shape (k, 3)
        This rank's triangles, in global vertex numbers and anticlockwise as seen from outside.
    model : KernelInterpolator
        The fitted signed distance, which is negative inside.
    report_ : dict
        Counts and times, which are the same on all ranks.
    """

    vertices: Floats
    triangles: Indices
    model: KernelInterpolator
    report_: SurfaceReport

    @local_call
    def save(self, path: PathLike) -> None:
        """Write the mesh to a file, which is either complete or left as it was. Collective.

        Parameters
        ----------
        path : path-like
            The name of the file, which ends in .ply, .obj or .stl.
        """
        from ...io.meshes.scans import write_mesh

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
    """Reconstruct a closed surface from points with normals. Collective.

    A radial basis function (RBF) interpolant s is fitted to samples of the signed distance: 0 at
    each point x, and ±h at the offset points x ± h n along its unit normal n. Marching cubes then
    meshes the zero set of s, in a narrow band of a regular grid. This fills the holes of the scan.

    Parameters
    ----------
    points : array_like of shape (n, 3)
        This rank's points on the surface.
    normals : array_like of shape (n, 3)
        Their normals, of any length, either all outward or all inward.
    resolution : int, optional
        The number of grid nodes along each axis, from 8 to 2^20. By default a cell is half as wide
        as the spacing of the points, within the limits of 64 and 1,000 nodes.
    smoothing : float, default 0.0
        The ridge parameter (nugget) λ, for noisy points. The surface evens out details of about λ
        times the scan's diameter.
    checkpoint : path-like, optional
        A folder that keeps the finished fit, so that a second call only has to mesh it.
    verbose : bool, default False
        Whether to print progress on standard error.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the scan. The default is all ranks.

    Returns
    -------
    Surface
        It has this rank's `vertices`, of shape (v, 3), and `triangles`, of shape (t, 3). Vertices
        are numbered through all ranks in turn. It also has the fitted signed distance as `model`,
        which is negative inside, a `report_`, and a collective `save(path)`.

    Raises
    ------
    ValueError
        If the input is invalid, fewer than four distinct points have a normal, the mesh would not
        fit in memory, or the grid is too coarse to find the surface.

    Warns
    -----
    DataWarning
        If points are skipped because their normal is zero.
    FitWarning
        If the zero set reaches the faces of the grid, which then close the mesh.

    References
    ----------
    Carr et al., "Reconstruction and representation of 3D objects with radial basis functions".

    Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
    spaces", section 6.4.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcms import reconstruct_surface
    >>> normals = np.random.default_rng(0).normal(size=(200, 3))
    >>> points = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    >>> surface = reconstruct_surface(points, normals, resolution=16)
    >>> print(f"{np.linalg.norm(surface.vertices, axis=1).mean():.1f}")
    1.0
    """
    comm = checked_comm(comm)
    phases, log = Phases(comm), log_for(comm, verbose)
    with collectively(comm):
        if resolution is not None:
            whole = require_integer("resolution", resolution, 1)
            require_between("resolution", whole, *_RESOLUTIONS, True)
    require_same(comm, resolution)
    scan, unit_normals, report = _oriented_scan(comm, points, normals)
    spacing = typical_spacing(scan)
    grid = _grid_around(scan, spacing, resolution)
    kernel = Matern(0.5, scan.partition.diameter)
    model = KernelInterpolator(
        kernel, smoothing=smoothing, trend="constant", tolerance=_TOLERANCE, truncation=_TRUNCATION,
        verbose=verbose, comm=comm,
    )  # fmt: skip
    skip_self_check(model)  # a signed distance is meant to outgrow its samples
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # offsets may coincide, or a scan be flat
        samples = signed_distances(scan, unit_normals, spacing)
        phases.end("offset")
        model.fit(*samples, checkpoint=checkpoint)
        phases.adopt(model.report_["phases"])
        del samples

    values = NodeValues(grid, model.predict)
    vertices, triangles = triangulate(grid, *follow_zero_set(grid, values, scan.points))
    phases.end("mesh")
    counts = reduce_sum(comm, [len(vertices), len(triangles)])
    if not counts[1]:
        raise ValueError(f"a grid of {grid.size}³ nodes finds no surface: raise the resolution")
    if values.is_cut:
        message = "the scan encloses nothing or has a wide opening: the grid's faces close the mesh"
        warn(message, FitWarning)
    report["samples"], report["resolution"] = model.report_["points"], grid.size
    report["evaluated_nodes"] = len(values)
    report["vertices"], report["triangles"] = map(int, counts)
    report.update(cast(SurfaceReport, phases.summary()))
    log(f"{report['evaluated_nodes']:,} of {grid.size}³ nodes lie along the surface")
    return Surface(vertices, triangles, model, report)


def _oriented_scan(
    comm: Comm, points: Any, normals: Any
) -> tuple[ClusterTree, Floats, SurfaceReport]:
    """Return the distinct points that have a normal, their outward unit normals, and a report."""
    if reduce_max(comm, normals is None and points is not None):
        raise ValueError("a surface needs a normal at each point, to tell inside from outside")
    points, normals, shape = checked_samples(comm, points, normals)
    if (points.shape[1], shape) != (3, (3,)):
        raise ValueError("points and normals must both have shape (n, 3)")
    scan, normals = ClusterTree.build(comm, points, _normalised(normals))
    scan, normals, _ = merge_repeats(scan, normals, True, plain_means)
    usable = np.flatnonzero(np.linalg.norm(normals, axis=1) > 1e-8)  # opposite normals may cancel
    if (count := reduce_sum(comm, len(usable))) < _FEWEST_POINTS:
        raise ValueError(f"a surface needs {_FEWEST_POINTS} points with a normal, not {count}")
    if skipped := scan.size - count:
        warn(f"skipped {skipped:,} points with a zero normal", DataWarning)
    scan, normals = ClusterTree.build(comm, scan.points[usable], _normalised(normals[usable]))
    # By the divergence theorem, the flux of x is positive if the normals point outward.
    areas = neighbour_distances(scan) ** 2
    middle = reduce_sum(comm, areas @ scan.points) / reduce_sum(comm, areas.sum())
    is_inward = reduce_sum(comm, areas @ ((scan.points - middle) * normals).sum(axis=1)) < 0
    report = SurfaceReport(method="surface", points=count, zero_normals=skipped, flipped=is_inward)
    return scan, -normals if is_inward else normals, report


def _normalised(vectors: Floats) -> Floats:
    """Scale each nonzero vector to length 1, without overflow or underflow."""
    largest = np.abs(vectors).max(axis=1, keepdims=True, initial=0.0)
    vectors = vectors / np.where(largest > 0, largest, 1)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)


def _grid_around(scan: ClusterTree, spacing: float, resolution: int | None) -> CubicGrid:
    bounds = scan.partition.bounds
    side = float(np.ptp(bounds, axis=0).max()) * (1 + 2 * _MARGIN)
    size = resolution or int(np.clip(ceil(_NODES_PER_SPACING * side / spacing), *_DEFAULT_SIZES))
    needed = _BYTES_PER_CELL * 2 * size**2 / scan.comm.size
    require_memory(scan.comm, needed, f"a mesh on {size}³ nodes", "use a lower resolution")
    return CubicGrid(scan.comm, bounds.mean(axis=0) - side / 2, side / (size - 1), int(size))
