"""Reading of OBJ and STL files by meshio, and the conversion of its meshes."""

import re
from collections.abc import Callable, Iterable
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np

from ...arrays import Array
from ..extras import optional
from ..tables.text_file import TextFile
from .mesh import Mesh, is_binary_stl

# meshio orders the vertices of these cells as VTK does. Any other cell keeps only its corners.
_VTK_TYPES = {
    "vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "quad": 9, "tetra": 10, "hexahedron": 12,
    "wedge": 13, "pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24,
    "hexahedron20": 25, "wedge15": 26, "pyramid13": 27, "quad9": 28, "hexahedron27": 29,
}  # fmt: skip
_CORNERS = {
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "hexahedron": 8,
    "wedge": 6,
    "pyramid": 5,
}


def read_obj(path: Path) -> Mesh:
    """Read the vertices and faces. meshio would refuse normals that are not one for each vertex."""
    kept, vertices = [], 0
    for line in TextFile(path, None).content().decode("latin-1").replace("\\\n", " ").splitlines():
        kind, *words = line.partition("#")[0].split() or [""]
        if kind == "v":
            kept.append(" ".join(["v", *words[:3]]))  # colours may follow
            vertices += 1
        elif kind == "f":
            numbers = (int(word.partition("/")[0]) for word in words)
            kept.append(" ".join(["f", *(str(n if n > 0 else vertices + 1 + n) for n in numbers)]))
    mesh = parsed(path, lambda meshio: meshio.obj.read(StringIO("\n".join(kept))))
    return converted(mesh, {}, {})


def read_stl(path: Path) -> Mesh:
    """Read the distinct vertices. meshio would refuse a text with empty lines or capitals."""
    if is_binary_stl(path):
        return converted(parsed(path, lambda meshio: meshio.stl.read(str(path))), {}, {})
    lines = [line for line in TextFile(path, None).content().lower().splitlines() if line.strip()]
    if b"endsolid" not in b"".join(lines[-2:]):
        raise ValueError("it lacks its last line, endsolid")
    with NamedTemporaryFile() as file, np.errstate(over="ignore"):  # it tries a binary count first
        file.write(b"\n".join(lines).decode("ascii", "ignore").strip("\x1a\n").encode())
        file.flush()
        return converted(parsed(path, lambda meshio: meshio.stl.read(file.name)), {}, {})


def parsed(path: Path, parse: Callable[[Any], Any]) -> Any:
    """Return `parse(meshio)`, without the remarks that meshio prints."""
    meshio = optional("meshio", f"reading {path}")
    with redirect_stderr(StringIO()):
        return parse(meshio)


def converted(
    mesh: Any, on_points: dict[str, Array], on_cells: dict[str, Array], notes: Iterable[str] = ()
) -> Mesh:
    """Return a mesh of meshio's, with these fields."""
    blocks, notes = [], list(notes)
    for block in mesh.cells:
        if (kind := block.type) in _VTK_TYPES:
            blocks.append((_VTK_TYPES[kind], block.data))
        else:
            shape = re.sub(r"\d+$", "", kind)
            blocks.append((_VTK_TYPES[shape], block.data[:, : _CORNERS[shape]]))
            notes.append(f"cells of type {kind} keep only their corners")
    points = np.reshape(mesh.points, (len(mesh.points), -1))
    return Mesh.of_blocks(points, blocks, on_points, on_cells, dict.fromkeys(notes))
