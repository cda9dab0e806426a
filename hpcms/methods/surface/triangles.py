"""Marching cubes on a band of cells, block by block, joined into one mesh."""

import numpy as np

from ...arrays import Floats, Indices, unpermute
from ...parallel import collectively, first_row
from .band import BLOCK, CORNERS, CubicGrid


def triangulate(grid: CubicGrid, cells: Indices, corners: Floats) -> tuple[Floats, Indices]:
    """This rank's vertices, and its triangles in all ranks' numbers of vertices. Collective."""
    with collectively(grid.comm):
        places, triangles = _march(grid, cells, corners)
    # A vertex is named by its grid edge, or else by its cell. Both blocks at an edge find it there.
    nodes = np.floor(places).astype(np.intp)
    is_between = places != nodes
    kinds = np.where(is_between.sum(axis=1) == 1, is_between.argmax(axis=1), 3)
    nodes = nodes @ grid.strides
    plan = grid.to_owners(nodes)
    _, firsts, inverse = np.unique(plan.forward(4 * nodes + kinds), True, True)
    numbers = unpermute(plan.backward(first_row(grid.comm, len(firsts)) + inverse), plan.rows)
    return grid.origin + grid.step * plan.forward(places)[firsts], numbers[triangles]


def _march(grid: CubicGrid, cells: Indices, corners: Floats) -> tuple[Floats, Indices]:
    """Vertices, in steps from the grid's origin, and triangles that face the positive side."""
    from skimage.measure import marching_cubes  # slow to import

    vertices, triangles, count = [np.empty((0, 3))], [np.empty((0, 3), np.intp)], 0
    blocks = grid.blocks(cells)
    order = np.argsort(blocks)
    for rows in np.split(order, np.unique(blocks[order], return_index=True)[1])[1:]:
        origin, places = np.divmod(grid.places(cells[rows]), BLOCK)
        values, is_wanted = np.ones((BLOCK + 1,) * 3, np.float32), np.zeros((BLOCK + 1,) * 3, bool)
        values[tuple((places[:, None] + CORNERS).T)] = corners[rows].T
        is_wanted[tuple(places.T + 1)] = True  # the mask names a cell by its highest corner
        found, faces, _, _ = marching_cubes(values, 0.0, mask=is_wanted)
        vertices.append(found.astype(float) + BLOCK * origin[0])
        triangles.append(faces.astype(np.intp) + count)
        count += len(found)
    return np.concatenate(vertices), np.concatenate(triangles)
