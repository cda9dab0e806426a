"""How far each factor's kernels fall short of reaching between its points.

Where the kernels do not reach, the interpolant of the constant 1 sinks towards 0, and that of any
smooth function sinks in the same proportion. The values on the grid do not show this loss, so it is
measured at probes between the points.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import cKDTree

from ...arrays import Floats
from .direction import Direction, FactorQuery
from .factor import Factor
from .levels import CloudLevels, sites_in_box

NOTICEABLE = 0.02  # an interpolant that loses this share of a constant has not begun to converge
WIDE_GAPS = 0.2  # a loss between the points from which a warning is due, whatever the function

_PROBES = 64  # more probes would find rarer gaps, and take longer
_MOST_USED = 0.25  # if a level has this share of a cloud, probes on its points hide 13 % of a loss
_NEIGHBOURS = 8  # a local interpolant's points for each axis: more would refine only small losses
_MOST_AXES = 3  # neighbourhoods stop growing at this dimension, which bounds their cost
_RIDGE = 1e-10  # this keeps the local matrices of wide kernels regular, and adds no noticeable loss


def gap_losses(factors: Sequence[Factor], directions: Sequence[Direction]) -> Floats:
    """Return the RMS share of a constant that each factor loses between its points. Local.

    Row 0 is for the factors' finest levels, and row 1 for the levels before. A loss that is not
    noticeable counts as 0, since it does not bound the error of other functions.
    """
    values = {
        each: _interpolants_of_one(each, _probes(factors[directions.index(each)], each.points))
        for each in set(directions)
    }
    # An excess is no loss. Wide kernels have one at probes that lie just inside a curved surface.
    lacking = np.clip(1 - np.array([values[each] for each in directions]), 0, 1)
    losses = np.sqrt(np.mean(lacking**2, axis=2)).T
    return np.where(losses > NOTICEABLE, losses, 0)


def reached_share(factor: Factor, direction: Direction, level: int) -> float:
    """Return the mean of the constant's interpolant between the points of one level. Local."""
    values = _local_interpolants(
        direction, direction.sizes[level], _probes(factor, direction.points)
    )
    return float(values.clip(0, 1).mean())


def _interpolants_of_one(direction: Direction, probes: Floats) -> Floats:
    """Return the constant's interpolant at the probes, on the finest level and the one before."""
    sizes = direction.sizes[-1], direction.sizes[-2:][0]
    if sizes[0] > direction.dense_size:
        return np.array([_local_interpolants(direction, size, probes) for size in sizes])
    upper = direction.cholesky.T  # the factor of the level before is its leading block
    halfway = lapack.dtrtrs(upper, np.ones((sizes[0], 2)), trans=1)[0]
    halfway[sizes[1] :, 1] = 0
    return lapack.dtrtrs(upper, halfway)[0].T @ direction.kernels(FactorQuery(probes), sizes[0])


def _local_interpolants(direction: Direction, size: int, probes: Floats) -> Floats:
    """Interpolate the constant at each probe from the nearest of the first `size` points.

    Narrow kernels couple only near neighbours, so this saves a solve on a large level.
    """
    points, profile = direction.points[:size], direction.kernel._profile(direction.dim)
    count = min(_NEIGHBOURS * min(direction.dim, _MOST_AXES), size)
    distances, rows = cKDTree(points, balanced_tree=False).query(probes, range(1, count + 1))
    matrices = profile(np.linalg.norm(points[rows][:, :, None] - points[rows][:, None], axis=-1))
    lagrange = np.linalg.solve(matrices + _RIDGE * np.eye(count), profile(distances)[..., None])
    return lagrange.sum(axis=(1, 2))


def _probes(factor: Factor, points: Floats) -> Floats:
    """Return places in the factor's region that lie between the points of its finest level."""
    levels = factor._levels
    if factor._box is not None:
        return _probes_in_box(points, factor._box)
    if isinstance(levels, CloudLevels) and len(points) <= _MOST_USED * len(levels.cloud):
        return levels.sites(_PROBES)
    return _probes_on_segments(points)


def _probes_in_box(points: Floats, box: Floats) -> Floats:
    """Return probes in the box, but not in a layer of up to one spacing that the points leave free.

    There the kernels extrapolate, which does no harm to a function that vanishes towards the faces.
    """
    lower, upper = points.min(axis=0), points.max(axis=0)
    spacing = (upper - lower) / max(len(points) ** (1 / points.shape[1]) - 1, 1)
    inner = np.array([np.minimum(lower, box[0] + spacing), np.maximum(upper, box[1] - spacing)])
    return sites_in_box(inner.clip(*box), _PROBES)


def _probes_on_segments(points: Floats) -> Floats:
    """Return probes on segments between near points, which keep close to a region of any shape."""
    rows, fractions = sites_in_box(np.array([[0, 0], [len(points), 1]]), _PROBES).T
    starts = points[np.argsort(points[:, 0], kind="stable")[rows.astype(np.intp)]]
    # The nearest neighbour would favour small gaps. On a regular grid, this one is across a cell.
    order = min(3 ** min(points.shape[1], _MOST_AXES), len(points))
    ends = points[cKDTree(points, balanced_tree=False).query(starts, [order])[1][:, 0]]
    return starts + fractions[:, None] * (ends - starts)
