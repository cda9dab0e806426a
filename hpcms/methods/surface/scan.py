"""From a raw cloud to points on a surface with outward normals. The functions are collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._native import sheets
from ...arrays import Array, Floats, Mask
from ...errors import DataWarning, FitWarning, warn
from ...geometry import ClusterTree
from ...geometry.repeats import merge_repeats, plain_means
from ...inputs import checked_points, checked_rows
from ...parallel import Comm, reduce_max, reduce_sum
from .given_normals import describe_a_surface, reconciled
from .neighbourhoods import Neighbourhoods
from .noise import WIDEST_FIT, LocalFits, estimate_noise
from .orientation import orient
from .report import SurfaceReport
from .resolving import PATCH, Survey, evened, thinned
from .rounding import rounding_noise
from .strays import are_detached, are_off_sheets
from .winding import Sides

_FEWEST_POINTS = 4  # a tetrahedron is the smallest closed mesh
_MOST_DOUBTS = 0.07  # edges and details leave a few per cent, and a failed orientation a tenth
_THICK = 0.025  # a noise, in diameters, whose band takes up a third of a ball
_STRAIGHT = 0.02  # a line's width over its length
_DISC = 1.5  # in spacings: the discs of this radius around random points leave a thousandth bare


@dataclass(frozen=True, eq=False)
class Scan:
    """The points of a surface without their noise. Each array has a row for each owned point.

    Attributes
    ----------
    tree : ClusterTree
        The points.
    normals : ndarray of shape (n, 3)
        The outward unit normals, or zeros where they are in doubt.
    spacings : ndarray of shape (n,)
        The root of the area that each point stands for.
    supports : ndarray of shape (n,)
        The number of its neighbours that lie on one quadric.
    medial_radii : ndarray of shape (n, 2)
        How far its normal runs outward and inward before another sheet is nearer, if one is near.
    is_fin : ndarray of bool
        Whether the point stands for both sides of a part that is thinner than the noise.
    is_firm : ndarray of bool
        Whether neither it nor a neighbour is on a fin or has a doubtful normal.
    is_closed : bool
        Whether the whole scan encloses a volume, but for small holes.
    """

    tree: ClusterTree
    normals: Floats
    spacings: Floats
    supports: Floats
    medial_radii: Floats
    is_fin: Mask
    is_firm: Mask
    is_closed: bool

    @property
    def area(self) -> float:
        """The area of the surface, to six digits, so that the ranks' rounding does not show."""
        return float(f"{reduce_sum(self.tree.comm, (self.spacings**2).sum()):.5e}")


def cleaned_scan(
    comm: Comm, points: Any, normals: Any, noise: float | None, keep_strays: bool, closed: bool
) -> tuple[Scan, SurfaceReport]:
    """Leave out the stray points, remove the noise, and estimate or check the normals."""
    cloud, given, report = _distinct_points(comm, points, normals)
    has_normals = not report["estimated_normals"]
    survey = Survey.of(cloud, given)
    # The planes of a scanner's profiles are no rounding, and given normals see through terraces.
    rounding = 0.0 if has_normals or survey.shows_lines() else rounding_noise(cloud)
    survey = evened(survey)
    # Normals tell a coarse scan from a volume, and a handful of points can show neither.
    is_vouched_for = has_normals and (
        cloud.size < WIDEST_FIT or describe_a_surface(survey.near, survey.normals)
    )
    is_vouched_for = is_vouched_for and not (survey.shows_lines() and _is_straight(cloud))
    if subset := None if is_vouched_for else thinned(survey, noise):
        (survey, report["noise"]), noise = subset, None
    is_resolved = survey.cloud.size >= PATCH and survey.shows_surface()
    _require_surface(survey, is_resolved or is_vouched_for)

    near = survey.near
    estimated, noises = estimate_noise(near) if is_resolved and not noise else (0.0, np.array(0.0))
    if noise is None and is_resolved and rounding > estimated:
        estimated, noises = rounding, np.maximum(noises, rounding)
    report.setdefault("noise", estimated if noise is None else noise)
    fits = LocalFits.of(near, noise or noises, survey.misfit())
    if noise == 0:  # the points stay where they are, but scatter makes none of them a stray
        fits = replace(fits, points=near.scan.points)
    is_used = np.ones(len(fits.points), bool)
    if is_resolved and not keep_strays:
        is_used = ~(are_detached(near, survey.are_flat()) | are_off_sheets(near, fits))
        if 2 * reduce_sum(comm, is_used.sum()) < survey.cloud.size:
            _require_surface(survey, is_vouched_for)
            is_used[:] = True

    estimate = orient(near, fits, is_used)
    outward, is_sure = estimate.normals, estimate.is_sure
    if has_normals:
        outward, is_sure, report["contradicting_normals"], report["flipped"] = reconciled(
            survey, fits, estimate
        )
    doubtful, total = reduce_sum(comm, [(is_used & ~is_sure).sum(), is_used.sum()])
    if doubtful > _MOST_DOUBTS * total:
        # A few points of a volume may pass for a very noisy surface, but for none with two sides.
        _require_surface(survey, not subset or report["noise"] < _THICK * cloud.partition.diameter)
        warn(
            f"the points leave {doubtful / total:.0%} of the normals in doubt, so the surface may "
            "be wrong: parts are too thin for the spacing or the noise. Give normals if you can",
            FitWarning,
        )
    sides = Sides.of(near, fits.points, replace(estimate, normals=outward), has_normals, closed)
    normals = sides.normals * (is_sure | sides.is_fin)[:, None]
    scan = _scan_of(near, fits, replace(sides, normals=normals), is_used & ~sides.is_buried)
    strays = _count_far_from(scan, cloud) if subset else reduce_sum(comm, (~is_used).sum())
    if strays:
        warn(f"left out {strays:,} stray point{'s' * (strays > 1)}", DataWarning)
    report["points"], report["stray_points"] = cloud.size - strays, strays
    return scan, report


def _distinct_points(
    comm: Comm, points: Any, normals: Any
) -> tuple[ClusterTree, Floats, SurfaceReport]:
    """Return the distinct points, their unit normals or zeros, and the start of the report."""
    points = checked_points(comm, points)
    has_normals = bool(reduce_max(comm, normals is not None))
    if reduce_max(comm, has_normals and normals is None and len(points) > 0):
        raise ValueError("give a normal at each point on all ranks, or at none")
    given = np.zeros((len(points), 3)) if normals is None else normals
    given, shape = checked_rows(comm, given, len(points), "normals")
    if (points.shape[1], shape) != (3, (3,)):
        raise ValueError("points and normals must both have shape (n, 3)")
    cloud, given = ClusterTree.build(comm, points, _normalised(given))
    cloud, given, _ = merge_repeats(cloud, given, True, plain_means)
    usable = np.flatnonzero(np.linalg.norm(given, axis=1) > 1e-8)  # opposite normals may cancel
    count = reduce_sum(comm, len(usable))
    report = SurfaceReport(
        method="surface", zero_normals=0, estimated_normals=not count, contradicting_normals=0,
        flipped=False,
    )  # fmt: skip
    if not count and cloud.size >= PATCH:
        if has_normals:
            warn("all normals are zero, so they were estimated", DataWarning)
        return cloud, np.zeros_like(given), report
    if count < _FEWEST_POINTS:
        raise ValueError(
            f"a surface needs {_FEWEST_POINTS} points with a normal or {PATCH} without, not "
            f"{count or cloud.size}"
        )
    if skipped := cloud.size - count:
        warn(f"skipped {skipped:,} points with a zero normal", DataWarning)
        cloud, given = ClusterTree.build(comm, cloud.points[usable], given[usable])
    report["zero_normals"] = skipped
    return cloud, _normalised(given), report


def _normalised(vectors: Floats) -> Floats:
    """Scale each nonzero vector to length 1, without overflow or underflow."""
    largest = np.abs(vectors).max(axis=1, keepdims=True, initial=0.0)
    vectors = vectors / np.where(largest > 0, largest, 1)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1)


def _is_straight(cloud: ClusterTree) -> bool:
    """Tell a line from a few profiles of an object, whose normals do describe a surface."""
    offsets = (cloud.points - cloud.partition.bounds.mean(axis=0)) / cloud.partition.diameter
    offsets -= reduce_sum(cloud.comm, offsets.sum(axis=0)) / cloud.size
    variances = np.linalg.eigvalsh(reduce_sum(cloud.comm, offsets.T @ offsets))
    return bool(reduce_max(cloud.comm, variances[1] < _STRAIGHT**2 * variances[2]))


def _require_surface(survey: Survey, is_surface: bool) -> None:
    if not is_surface:
        shape = "lie along a line or a curve" if survey.shows_lines() else "fill a volume"
        raise ValueError(
            f"the points {shape}, or are too few for their shape: they describe no surface"
        )


def _scan_of(near: Neighbourhoods, fits: LocalFits, sides: Sides, is_used: Mask) -> Scan:
    normals, is_fin = sides.normals, sides.is_fin
    spacings = np.sqrt(near.areas)
    with_ghosts = near.halo.extend(fits.points), near.halo.extend(normals)
    radii = sheets.medial_radii(*with_ghosts, near.members, _DISC * spacings).T
    is_firm = is_used & normals.any(axis=1) & ~sides.is_odd
    is_firm &= near.of_nearest(is_firm, PATCH).all(axis=1)
    tree, sorting = ClusterTree.sort(near.scan.comm, fits.points[is_used])

    def moved(rows: Array) -> Array:
        return sorting.forward(rows[is_used])

    return Scan(
        tree, moved(normals), moved(spacings), moved(fits.supports), moved(radii), moved(is_fin),
        moved(is_firm), sides.is_closed,
    )  # fmt: skip


def _count_far_from(scan: Scan, cloud: ClusterTree) -> int:
    """Count the stray points of a whole cloud, of which the scan is a thinned subset."""
    near = Neighbourhoods.of(scan.tree, 1, cloud.points)
    spacings = near.halo.extend(scan.spacings)[near.members[:, 0]]
    return int(reduce_sum(cloud.comm, (near.distances[:, 0] > 2 * _DISC * spacings).sum()))
