"""Marching cubes on a band of cells, block by block, with the blocks joined into one mesh."""

import numpy as np

from ...arrays import Floats, Indices, unpermute
from ...parallel import collectively, first_row
from .band import BLOCK, CORNERS, CubicGrid


def triangulate(grid: CubicGrid, cells: Indices, corners: Floats) -> tuple[Floats, Indices]:
    """Return this rank's vertices, and its triangles in global vertex numbers. Collective."""
    with collectively(grid.comm):
        positions, triangles = _march(grid, cells, corners)
    # A vertex's key is its grid edge (kinds 0 to 2) or its cell (3), on which all blocks agree.
    nodes = np.floor(positions).astype(np.intp)
    is_between = positions != nodes
    kinds = np.where(is_between.sum(axis=1) == 1, is_between.argmax(axis=1), 3)
    nodes = nodes @ grid.strides
    owners = grid.to_owners(nodes)
    _, firsts, inverse = np.unique(owners.forward(4 * nodes + kinds), True, True)
    numbers = unpermute(owners.backward(first_row(grid.comm, len(firsts)) + inverse), owners.rows)
    return grid.origin + grid.step * owners.forward(positions)[firsts], numbers[triangles]


def _march(grid: CubicGrid, cells: Indices, corners: Floats) -> tuple[Floats, Indices]:
    """Return vertices in grid coordinates, and triangles that face the positive side."""
    from skimage.measure import marching_cubes  # slow to import

    vertices, triangles, count = [np.empty((0, 3))], [np.empty((0, 3), np.intp)], 0
    blocks = grid.blocks(cells)
    order = np.argsort(blocks)
    for rows in np.split(order, np.unique(blocks[order], return_index=True)[1])[1:]:
        origin, positions = np.divmod(grid.positions(cells[rows]), BLOCK)
        values, is_wanted = np.ones((BLOCK + 1,) * 3, np.float32), np.zeros((BLOCK + 1,) * 3, bool)
        values[tuple((positions[:, None] + CORNERS).T)] = corners[rows].T
        is_wanted[tuple(positions.T + 1)] = True  # the mask names a cell by its highest corner
        found, faces, _, _ = marching_cubes(values, 0.0, mask=is_wanted)
        vertices.append(found.astype(float) + BLOCK * origin[0])
        triangles.append(faces.astype(np.intp) + count)
        count += len(found)
    return np.concatenate(vertices), np.concatenate(triangles)
