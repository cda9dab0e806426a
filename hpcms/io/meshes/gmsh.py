"""Reading of Gmsh's `.msh` files.

meshio reads the nodes and the elements. It ignores the numbers in node data, which need not cover
all nodes or follow their order, so the data are put in their places here.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from ...arrays import Floats, Indices
from ..tables.table import UnreadableError
from .mesh import Mesh
from .meshio_formats import converted, parsed

Sections = list[tuple[str, slice]]

# meshio refuses data and physical groups that cover only some elements. These are left out in turn.
_OMISSIONS = ((), ("ElementData",), ("ElementData", "Entities", "PhysicalNames"))
_SPARSEST = 256  # node numbers for each node: meshio allocates a table up to the largest number
_START = re.compile(rb"\s*\$(\w+)\s*?\n")


def read_gmsh(path: Path) -> Mesh:
    content = path.read_bytes()
    sections = _sections(content)
    names = {name for name, _ in sections}
    with path.open("rb") as file:
        numbers, is_ascii = parsed(path, lambda meshio: _node_numbers(meshio, path, file, sections))
        fields, steps = _node_data(file, sections, numbers, is_ascii)
    if numbers.max() > _SPARSEST * max(len(numbers), 2**16):
        raise UnreadableError(f"{path} has node numbers up to {numbers.max():,}: renumber them")
    mesh, omitted = parsed(path, lambda meshio: _elements(meshio, content, sections))
    unread = names & {*omitted[:1], "ElementNodeData"}
    notes = [f"its ${name} is not read" for name in sorted(unread)]
    notes += [f"read the last of {steps} time steps"] * (steps > 1)
    on_cells = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    return converted(mesh, fields, on_cells, notes)


def _sections(content: bytes) -> Sections:
    sections, position = [], 0
    while start := _START.match(content, position):
        if (end := content.find(b"$End" + start[1], start.end())) < 0:
            raise ValueError(f"its ${start[1].decode()} does not end")
        position = end + len(b"$End" + start[1])
        sections.append((start[1].decode(), slice(start.start(1) - 1, position)))
    return sections


def _elements(meshio: Any, content: bytes, sections: Sections) -> tuple[Any, Sequence[str]]:
    """Return the mesh without its node data, and the names of other sections that it lacks."""

    def without(omitted: Collection[str]) -> Any:
        with TemporaryFile() as file:  # NumPy reads only real files
            for name, span in sections:
                if name == "MeshFormat":  # meshio takes the "4" of version 4.0 for 4.1
                    file.writelines([re.sub(rb"\n4 ", b"\n4.0 ", content[span], count=1), b"\n"])
                elif name not in ("NodeData", "ElementNodeData", "Periodic", *omitted):
                    file.writelines([memoryview(content)[span], b"\n"])
            file.seek(0)
            return meshio.gmsh.main.read_buffer(file)

    for kind in "wedge15", "pyramid13":  # it reads these, but lacks their dimension
        meshio._mesh.topological_dimension.setdefault(kind, 3)
    for omitted in _OMISSIONS[:-1]:
        try:
            return without(omitted), omitted
        except (KeyError, ValueError, meshio.ReadError):
            continue
    return without(_OMISSIONS[-1]), _OMISSIONS[-1]


def _node_data(
    file: IO[bytes], sections: Sections, numbers: Indices, is_ascii: bool
) -> tuple[dict[str, Floats], int]:
    """Return each field at its last time step, with NaN where it is not given, and their number."""

    def tags() -> list[str]:
        return [file.readline().decode().strip().strip('"') for _ in range(int(file.readline()))]

    order = np.argsort(numbers)
    fields: dict[str, dict[int, Floats]] = {}
    for span in (span for name, span in sections if name == "NodeData"):
        _enter(file, span)
        names, _, (step, width, count, *_) = tags(), tags(), map(int, tags())
        if is_ascii:
            rows = np.fromfile(file, float, count * (1 + width), " ").reshape(count, 1 + width)
            nodes, values = rows[:, 0], rows[:, 1:]
        else:
            records = np.fromfile(file, [("node", "i4"), ("values", "f8", (width,))], count)
            nodes, values = records["node"], records["values"]
        places = order[np.searchsorted(numbers, nodes, sorter=order) % len(order)]
        if len(nodes) < count or (numbers[places] != nodes).any():
            raise ValueError("its data name a node that it does not have")
        steps = fields.setdefault((names or ["field"])[0], {})
        if step not in steps:
            steps[step] = np.full((len(numbers), width), np.nan)
        steps[step][places] = values
    last = {name: steps[max(steps)] for name, steps in fields.items()}
    return last, max(map(len, fields.values()), default=0)


def _node_numbers(
    meshio: Any, path: Path, file: IO[bytes], sections: Sections
) -> tuple[Indices, bool]:
    """Return the number of each node, and whether the file is text."""
    spans, readers = dict(sections), meshio.gmsh
    _enter(file, spans["MeshFormat"])
    version, size, is_ascii = readers.main._read_header(file)
    try:
        if "ParametricNodes" in spans:
            raise meshio.ReadError("parametric")
        _enter(file, spans["Nodes"])
        if version.startswith("2"):
            return readers._gmsh22._read_nodes(file, is_ascii)[1].astype(int), is_ascii
        if version in ("4", "4.0"):
            return readers._gmsh40._read_nodes(file, is_ascii)[1], is_ascii
        return readers._gmsh41._read_nodes(file, is_ascii, size)[1] + 1, is_ascii
    except meshio.ReadError as error:
        if "parametric" not in str(error):
            raise
        raise UnreadableError(f"{path} has parametric nodes: save it without them") from None


def _enter(file: IO[bytes], section: slice) -> None:
    file.seek(section.start)
    file.readline()
