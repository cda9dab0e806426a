"""Marching cubes on a band of cells, block by block, with the blocks joined into one mesh."""

import numpy as np

from ...arrays import Floats, Indices, sum_by, unpermute
from ...parallel import collectively, first_row
from .band import BLOCK, CORNERS, CubicGrid

# Marching cubes gets only signs, with so heavy an inside that it joins any two corners of a cell.
# That is the connectivity by which tunnels are found.
_INSIDE, _OUTSIDE = -64.0, 1.0


def triangulate(grid: CubicGrid, cells: Indices, corners: Floats) -> tuple[Floats, Indices]:
    """Return this rank's vertices, and its triangles in global vertex numbers. Collective."""
    with collectively(grid.comm):
        positions, vertices, triangles = _march(grid, cells, corners)
    # A vertex's key is its grid edge (kinds 0 to 2) or its cell (3), on which all blocks agree.
    nodes = np.floor(positions).astype(np.intp)
    is_between = positions != nodes
    kinds = np.where(is_between.sum(axis=1) == 1, is_between.argmax(axis=1), 3)
    nodes = nodes @ grid.strides
    owners = grid.to_owners(nodes)
    _, firsts, inverse = np.unique(owners.forward(4 * nodes + kinds), True, True)
    numbers = unpermute(owners.backward(first_row(grid.comm, len(firsts)) + inverse), owners.rows)
    return grid.origin + grid.step * owners.forward(vertices)[firsts], numbers[triangles]


def _march(grid: CubicGrid, cells: Indices, corners: Floats) -> tuple[Floats, Floats, Indices]:
    """Return the vertices' rough and true grid coordinates, and triangles that face outward."""
    from skimage.measure import marching_cubes  # slow to import

    rough, vertices = [np.empty((0, 3))], [np.empty((0, 3))]
    triangles, count = [np.empty((0, 3), np.intp)], 0
    blocks = grid.blocks(cells)
    order = np.argsort(blocks)
    for rows in np.split(order, np.unique(blocks[order], return_index=True)[1])[1:]:
        origin, positions = np.divmod(grid.positions(cells[rows]), BLOCK)
        values, is_wanted = np.ones((BLOCK + 1,) * 3), np.zeros((BLOCK + 1,) * 3, bool)
        values[tuple((positions[:, None] + CORNERS).T)] = corners[rows].T
        is_wanted[tuple(positions.T + 1)] = True  # the mask names a cell by its highest corner
        signs = np.where(values < 0, np.float32(_INSIDE), np.float32(_OUTSIDE))
        found, faces, _, _ = marching_cubes(signs, 0.0, mask=is_wanted)
        rough.append(found.astype(float) + BLOCK * origin[0])
        vertices.append(_on_zero_set(found, faces, values) + BLOCK * origin[0])
        triangles.append(faces.astype(np.intp) + count)
        count += len(found)
    return np.concatenate(rough), np.concatenate(vertices), np.concatenate(triangles)


def _on_zero_set(rough: Floats, faces: Indices, values: Floats) -> Floats:
    """Move vertices on edges to the zeros there, and those in cells to their neighbours' mean."""
    lower, upper = np.floor(rough).astype(np.intp), np.ceil(rough).astype(np.intp)
    is_on_edge = (upper - lower).sum(axis=1) == 1
    first, second = values[tuple(lower.T)], values[tuple(upper.T)]
    vertices = lower + (upper - lower) * (first / np.where(is_on_edge, first - second, 1))[:, None]
    if not is_on_edge.all():
        following = np.c_[vertices, np.ones(len(vertices))][np.roll(faces, 1, axis=1).ravel()]
        sums = sum_by(faces.ravel(), following, len(vertices))[~is_on_edge]
        vertices[~is_on_edge] = sums[:, :3] / sums[:, 3:]
    return vertices
