"""Reconstruction of a mesh from a scan.

The signed distance is interpolated with the exponential kernel, as in section 6.4 of Harbrecht,
Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces".
"""

import warnings
from dataclasses import dataclass
from functools import partial
from math import ceil, inf, sqrt
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Indices
from ...errors import DataWarning, FitWarning, warn
from ...inputs import checked_comm, require_between, require_integer, require_same
from ...io.atomic import PathLike
from ...kernels import Matern
from ...parallel import (
    Comm,
    Phases,
    collective_call,
    collectively,
    local_call,
    reduce_sum,
    require_memory,
)
from ..inspection import skip_self_check
from ..kernel import KernelInterpolator
from ..report import log_for
from .band import CubicGrid, NodeValues, follow_zero_set
from .distances import signed_distances
from .report import SurfaceReport
from .scan import Scan, cleaned_scan
from .triangles import triangulate
from .trimming import Mesh, are_near, share_without_mesh, within_scan, without_fragments
from .tunnels import find_plugs

_MARGIN = 0.1  # room on each side for the caps of holes, as a share of the scan's longest side
_CELL = 0.8  # in spacings: it trades detail against triangles, of which a point gets 3 / 0.8²
_MOST_FRAGMENTS, _MOST_BARE = 15, 0.02  # thin details leave a few fragments, and a few points
_LEAST_DEFAULT = 64  # nodes along an axis, so that a sparse scan looks smooth
_RESOLUTIONS = (8, 2**20)  # beyond the upper limit, the vertices' keys would overflow 64 bits
_BYTES_PER_CELL = 900  # a rough allowance for each crossed cell
_EXACT_TOLERANCE, _TOLERANCE = 1e-6, 1e-4  # of the solve, without and with noise
_TRUNCATION = 0.02  # in (spacing / diameter)²: the coefficients grow as the spacing shrinks


@dataclass(frozen=True, eq=False)
class Surface:
    """A triangle mesh that is distributed over the ranks.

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
    normals: ArrayLike | None = None,
    *,
    closed: bool = True,
    noise: float | None = None,
    keep_strays: bool = False,
    resolution: int | None = None,
    smoothing: float = 0.0,
    checkpoint: PathLike | None = None,
    verbose: bool = False,
    comm: Comm | None = None,
) -> Surface:
    """Reconstruct a surface from a scanned cloud of points. Collective.

    Stray points are left out, and the others are projected onto local quadrics, as far as their
    noise warrants. Normals are estimated and oriented outward, or checked if they are given.

    A radial basis function (RBF) interpolant s is then fitted to samples of the signed distance: 0
    at a point x, and ±h at the offset points x ± h n along its unit normal n. Marching cubes meshes
    the zero set of s, in a narrow band of a regular grid. This fills the holes of the scan.

    Parameters
    ----------
    points : array_like of shape (n, 3)
        This rank's points on the surface.
    normals : array_like of shape (n, 3), optional
        Their normals, of any length, either all outward or all inward. By default they are
        estimated.
    closed : bool, default True
        Whether to close the mesh. Otherwise it ends where the scan does, and holes stay open.
    noise : float, optional
        The standard deviation of the points across the surface. By default it is estimated. With 0,
        the surface passes through the points.
    keep_strays : bool, default False
        Whether to use all points, also those that seem to belong to no surface.
    resolution : int, optional
        The number of grid nodes along each axis, from 8 to 2^20. By default there are at least 64,
        and enough for about five triangles to a point.
    smoothing : float, default 0.0
        The ridge parameter (nugget) λ, which smooths beyond the noise. The surface evens out
        details of about λ times the scan's diameter.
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
        If the input is invalid, the points are too few, lie along a line or fill a volume, the mesh
        would not fit in memory, or the grid is too coarse to find the surface.

    Warns
    -----
    DataWarning
        If points are left out as strays or for a zero normal, or normals contradict the geometry.
    FitWarning
        If the zero set reaches the faces of the grid, which then close the mesh; if many estimated
        normals are in doubt; or if the mesh falls apart or misses a part of the scan.

    References
    ----------
    Carr et al., "Reconstruction and representation of 3D objects with radial basis functions".

    Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
    spaces", section 6.4.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcms import reconstruct_surface
    >>> directions = np.random.default_rng(0).normal(size=(200, 3))
    >>> points = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    >>> surface = reconstruct_surface(points, resolution=16)
    >>> print(f"{np.linalg.norm(surface.vertices, axis=1).mean():.1f}")
    1.0
    """
    comm = checked_comm(comm)
    phases, log = Phases(comm), log_for(comm, verbose)
    with collectively(comm):
        if resolution is not None:
            whole = require_integer("resolution", resolution, 1)
            require_between("resolution", whole, *_RESOLUTIONS, True)
        if noise is not None:
            noise = require_between("noise", noise, 0, inf, True)
    require_same(comm, (resolution, noise, bool(closed), bool(keep_strays)))
    scan, report = cleaned_scan(comm, points, normals, noise, keep_strays, bool(closed))
    phases.end("clean")
    log(f"{report['points']:,} points have a noise of {report['noise']:.3g}")
    grid = _grid_around(scan, resolution)
    diameter, is_exact = scan.tree.partition.diameter, not report["noise"]
    model = KernelInterpolator(
        Matern(0.5, diameter),
        smoothing=smoothing,
        trend="constant",
        tolerance=_EXACT_TOLERANCE if is_exact else _TOLERANCE,
        truncation=min(_EXACT_TOLERANCE, _TRUNCATION * scan.area / scan.tree.size / diameter**2),
        verbose=verbose,
        comm=comm,
    )
    skip_self_check(model)  # a signed distance is meant to outgrow its samples
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # offsets may coincide, or a scan be flat
        samples = signed_distances(scan, is_exact)
        phases.end("offset")
        model.fit(*samples, checkpoint=checkpoint)
        phases.adopt(model.report_["phases"])
        del samples

    values = NodeValues(grid, model.predict)
    is_wanted = None if closed else partial(are_near, scan, 2 * grid.step)
    cells, _ = follow_zero_set(grid, values, grid.cells_of(scan.tree.points), is_wanted)
    values.turn_inside(find_plugs)
    mesh = Mesh(comm, *triangulate(grid, *follow_zero_set(grid, values, cells, is_wanted)))
    mesh = mesh if closed else within_scan(mesh, scan)
    mesh, report["pieces"], report["dropped_pieces"] = without_fragments(mesh, scan)
    phases.end("mesh")
    counts = reduce_sum(comm, [len(mesh.vertices), len(mesh.triangles)])
    if not counts[1]:
        raise ValueError(f"a grid of {grid.size}³ nodes finds no surface: raise the resolution")
    bare = share_without_mesh(mesh, scan, grid.step) if resolution is None else 0.0
    _warn_of_faults(values.is_cut and closed, report["dropped_pieces"], bare)
    report["samples"], report["resolution"] = model.report_["points"], grid.size
    report["evaluated_nodes"] = len(values)
    report["vertices"], report["triangles"] = map(int, counts)
    report.update(cast(SurfaceReport, phases.summary()))
    log(f"{report['evaluated_nodes']:,} of {grid.size}³ nodes lie along the surface")
    return Surface(mesh.vertices, mesh.triangles, model, report)


def _warn_of_faults(is_cut: bool, fragments: int, bare: float) -> None:
    if fragments > _MOST_FRAGMENTS:
        warn(
            f"the surface has fallen apart, and {fragments:,} fragments were dropped: the normals "
            "are likely wrong in places. Give normals if you can, or a larger noise",
            FitWarning,
        )
    elif is_cut:
        warn(
            "the scan encloses nothing or has a wide opening: the grid's faces close the mesh. For "
            "an open mesh, give closed=False or --open. If it does enclose a volume, its normals "
            "are wrong in places",
            FitWarning,
        )
    if bare > _MOST_BARE:
        warn(
            f"the mesh misses {bare:.0%} of the points, which likely lie on parts that are thinner "
            "than a cell of the grid: raise the resolution",
            FitWarning,
        )


def _grid_around(scan: Scan, resolution: int | None) -> CubicGrid:
    comm, bounds, area = scan.tree.comm, scan.tree.partition.bounds, scan.area
    side = float(np.ptp(bounds, axis=0).max()) * (1 + 2 * _MARGIN)
    warranted = ceil(side / (_CELL * sqrt(area / scan.tree.size)))
    size = resolution or int(np.clip(warranted, _LEAST_DEFAULT, _RESOLUTIONS[1]))
    needed = _BYTES_PER_CELL * 1.5 * area * (size / side) ** 2 / comm.size
    require_memory(comm, needed, f"a mesh on {size}³ nodes", "use a lower resolution")
    return CubicGrid(comm, bounds.mean(axis=0) - side / 2, side / (size - 1), int(size))
