"""The tunnels through a zero set that are too narrow for its grid, and the nodes that plug them.

Such tunnels are artefacts: where a part or a gap is about one cell thin, the grid samples it now
on one side and now on the other. Each would be a handle of the mesh.
"""

from itertools import product

import numpy as np

from ..._native.plugs import keep_plugs
from ...arrays import Floats, Indices
from .band import BLOCK, CubicGrid

_WIDEST = 0.6  # the radius of a tunnel, in cells
_OVERLAP = 6  # nodes around a block, so that two blocks plug a tunnel between them in one place


def find_plugs(grid: CubicGrid, nodes: Indices, values: Floats) -> Indices:
    """Return the plugs among this rank's nodes, given their distances in cells. Collective."""
    positions = grid.positions(nodes)
    lower, upper = (
        np.clip(positions + s, 0, grid.size - 1) // BLOCK for s in (-_OVERLAP, _OVERLAP)
    )
    rows, origins = [], []
    for is_upper in map(np.array, product((False, True), repeat=3)):
        rows.append(np.flatnonzero((lower != upper)[:, is_upper].all(axis=1)))
        origins.append(BLOCK * np.where(is_upper, upper[rows[-1]], lower[rows[-1]]) @ grid.strides)
    copied, blocks = np.concatenate(rows), np.concatenate(origins)
    plan = grid.to_owners(blocks)
    order = np.argsort(blocks := plan.forward(blocks), kind="stable")
    nodes, values = (plan.forward(array[copied])[order] for array in (nodes, values))
    blocks, positions = blocks[order], grid.positions(nodes)

    size, places = BLOCK + 2 * _OVERLAP, positions - grid.positions(blocks) + _OVERLAP
    is_inner = ((places % (size - 1) > 0) & (positions % (grid.size - 1) > 0)).all(axis=1)
    is_plug = is_inner & (values > 0) & (values < _WIDEST)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1))
    keep_plugs(size, starts, places @ [size**2, size, 1], values, is_plug.view(np.uint8))
    is_own = ((places >= _OVERLAP) & (places < _OVERLAP + BLOCK)).all(axis=1)
    return nodes[is_plug & is_own]
