"""The spatial index of a model file: a box for each block of rows. See docs/model-format.md."""

import numpy as np

from .._native import nearest, trees
from ..arrays import Floats, Indices, Mask
from ..geometry import BoxTree
from ..parallel import Comm, allgather_rows, bounds_of, reduce_max, reduce_sum

BLOCK_ROWS = 2048  # the least that is loaded for a query; each block adds a row to the index
_LISTED_POINTS = 2**14  # more queries than this are known to all ranks only by the cells they hit
_CELLS = 2**16
_ROUNDING = 1 + 1e-9


def block_edges(count: int) -> Indices:
    """Return where each block of a rank's rows starts, and where the last one ends."""
    return np.append(np.arange(0, count, BLOCK_ROWS), count)


def index_of(points: Floats, edges: Indices, reach: float | Floats) -> Floats:
    """Return each block's number of rows, and the corners of its box, widened by `reach`."""
    counts, dim = np.diff(edges), points.shape[1]
    filled, boxes = np.flatnonzero(counts), np.zeros((len(counts), 2, dim))
    leaves = np.column_stack([edges[filled], edges[filled + 1], 1 + np.arange(len(filled))])
    boxes[filled] = trees.bound(points, leaves)
    boxes += np.multiply.outer(np.multiply(reach, _ROUNDING), [[-1], [1]])
    return np.column_stack([counts, boxes.reshape(-1, 2 * dim)])


def boxes_near(comm: Comm, boxes: Floats, points: Floats, margins: Floats) -> Mask:
    """Mark this rank's (k, 2, d) boxes that come within their margins of any rank's points.

    A few more may be marked. Points with a NaN are ignored. Collective.
    """
    if np.isnan(points.min(initial=0.0)):
        points = points[~np.isnan(points).any(axis=1)]
    bounds, is_near = bounds_of(comm, points), np.ones(len(boxes), bool)
    if not np.isfinite(bounds).all():
        return ~is_near
    for axis, (lowest, highest) in enumerate(bounds.T):
        lower, upper = boxes[:, :, axis].T
        is_near &= (lower - margins <= highest) & (upper + margins >= lowest)
    cover, slack = _cover(comm, points, bounds)
    rows = np.flatnonzero(is_near)
    rows = rows[np.isfinite(boxes[rows]).all(axis=(1, 2))]
    _, distances = nearest.nearest(boxes[rows].mean(axis=1), BoxTree.build(cover)[0], np.inf, False)
    radii = np.hypot.reduce(boxes[rows, 1] - boxes[rows, 0], axis=1, initial=0.0) / 2
    rounding = 4 * boxes.shape[2] * np.spacing(np.abs(bounds).max())
    is_near[rows] = distances <= (radii + margins[rows] + slack) * _ROUNDING + rounding
    return is_near


def _cover(comm: Comm, points: Floats, bounds: Floats) -> tuple[Floats, float]:
    """Return the centres and the radius of a few balls that hold all ranks' points. Collective."""
    if reduce_sum(comm, len(points)) <= _LISTED_POINTS:
        return allgather_rows(comm, points), 0.0
    count = int(_CELLS ** (1 / points.shape[1]))
    steps, cells = np.diff(bounds, axis=0)[0] / count, np.zeros(len(points), np.intp)
    for coordinate, lowest, step in zip(points.T, bounds[0], steps, strict=True):
        cells *= count
        cells += np.minimum(((coordinate - lowest) / (step or 1)).astype(np.intp), count - 1)
    hit = np.flatnonzero(reduce_max(comm, np.bincount(cells, minlength=_CELLS)))
    places = hit[:, None] // count ** np.arange(points.shape[1])[::-1] % count
    return bounds[0] + (places + 0.5) * steps, float(np.hypot.reduce(steps, initial=0.0)) / 2
