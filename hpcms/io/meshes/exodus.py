"""Reading of Exodus II meshes, which are NetCDF files, at their last time step.

meshio would give the first step, which is the initial condition, and knows few element names.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ..tables.datasets import opened_netcdf
from ..tables.table import LARGEST_PACKING
from .mesh import Mesh

# For the first three letters of an element's name, VTK's cell type for each number of nodes.
_LINES, _FACES = {2: 3, 3: 21}, {3: 5, 4: 9, 8: 23, 9: 28}
_VTK_TYPES = {
    "SPH": {1: 1}, "CIR": {1: 1}, "BAR": _LINES, "BEA": _LINES, "TRU": _LINES, "EDG": _LINES,
    "TRI": {3: 5, 6: 22}, "QUA": {4: 9, 8: 23, 9: 28}, "SHE": {2: 3, **_FACES},
    "TET": {4: 10, 10: 24}, "PYR": {5: 14, 13: 27}, "WED": {6: 13, 15: 26}, "HEX": {8: 12, 20: 25},
}  # fmt: skip
# Exodus lists the nodes of the upright edges before those of the top, and VTK after them.
_ORDERS = {
    25: [*range(12), *range(16, 20), *range(12, 16)],
    26: [*range(9), *range(12, 15), *range(9, 12)],
}


def read_exodus(path: Path) -> Mesh:
    with opened_netcdf(path) as file:
        variables, steps = file.variables, len(file.dimensions.get("time_step", ()))
        largest = max(np.prod(each.shape[-2:], dtype=float) for each in variables.values())
        if largest > LARGEST_PACKING * path.stat().st_size:
            raise ValueError(f"it declares {largest:,.0f} numbers, and is far too short for them")
        axes = [variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables]
        points = np.transpose(axes or variables["coord"][:])
        numbers = range(1, len(file.dimensions.get("num_el_blk", ())) + 1)
        connections = {n: variables[f"connect{n}"] for n in numbers if f"connect{n}" in variables}
        on_points, on_cells = {}, {}
        for number, name in enumerate(_names(variables, "name_nod_var") if steps else [], start=1):
            own = variables.get(f"vals_nod_var{number}")
            on_points[name] = variables["vals_nod_var"][-1, number - 1] if own is None else own[-1]
        for number, name in enumerate(_names(variables, "name_elem_var") if steps else [], start=1):
            parts = [variables.get(f"vals_elem_var{number}eb{block}") for block in connections]
            on_cells[name] = np.concatenate([
                np.full(len(cells), np.nan) if part is None else part[-1]
                for part, cells in zip(parts, connections.values(), strict=True)
            ])  # fmt: skip
        blocks = [_block(each.elem_type, each[:] - 1) for each in connections.values()]
    notes = [f"read the last of {steps} time steps"] * (steps > 1)
    return Mesh.of_blocks(points, blocks, on_points, on_cells, notes)


def _names(variables: Any, name: str) -> list[str]:
    rows = variables[name][:] if name in variables else []
    names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
    return [name or f"field_{number}" for number, name in enumerate(names, start=1)]


def _block(element: str, nodes: Array) -> tuple[int, Array]:
    """Return VTK's cell type and nodes. Nodes beyond the fullest cell that it has are left out."""
    if not (types := _VTK_TYPES.get(element[:3].upper())):
        raise ValueError(f"hpcms does not know its elements of type {element}")
    count = max(size for size in types if size <= nodes.shape[1])
    return types[count], nodes[:, _ORDERS.get(types[count], range(count))]
