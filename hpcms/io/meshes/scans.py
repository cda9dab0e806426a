"""Triangle meshes, which are read as points with normals, and written. Rank 0 handles the file."""

import re
import warnings
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass
from io import BytesIO
from math import floor, log10
from pathlib import Path

import numpy as np

from ...arrays import Floats, Indices, sum_by
from ...inputs import checked_suffix
from ...parallel import Comm, Exchange, bounds_of, collectively, on_root
from ..atomic import PathLike, replacing

SUFFIXES = (".ply", ".obj", ".stl")

_HEAD_BYTES = 2**16  # bytes that are searched to tell a file's kind: ample for a PLY header
_TO_ASCII = bytes(range(128)) + b"_" * 128  # replaces every byte beyond ASCII
_LARGEST_OFFSET = 100  # in mesh widths from the origin: float32 then errs by under 1e-5 widths


@dataclass(frozen=True, eq=False)
class ScanPoints:
    """The points of a mesh file.

    Attributes
    ----------
    rows : ndarray of shape (n, 6) or (n, 3)
        This rank's points, each followed by any normal, which need not have unit length.
    vertices_without_face : int
        The number of vertices in the whole file that were skipped because no face uses them.
    has_faces : bool
        Whether the file is more than a cloud of vertices.
    """

    rows: Floats
    vertices_without_face: int
    has_faces: bool


def is_mesh(comm: Comm, path: PathLike) -> bool:
    """Return whether the file is a mesh. A PLY file without faces is a table. Collective."""

    def inspect() -> bool:
        if (suffix := Path(path).suffix.lower()) != ".ply":
            return suffix in SUFFIXES
        with open(path, "rb") as file:
            header = _as_ascii(file.read(_HEAD_BYTES), "ply")
        return bool(re.search(rb"element\s+face\s+0*[1-9]", header))

    return on_root(comm, inspect)


def read_scan(comm: Comm, path: PathLike) -> ScanPoints:
    """Return this rank's share of the distinct vertices, with area-weighted normals. Collective."""
    with collectively(comm):
        scan = _read(Path(path)) if comm.rank == 0 else None
    width, *facts = comm.bcast(
        scan and (scan.rows.shape[1], scan.vertices_without_face, scan.has_faces)
    )
    rows = scan.rows if scan else np.empty((0, width))
    plan = Exchange(comm, np.arange(len(rows)) * comm.size // max(len(rows), 1))
    return ScanPoints(plan.forward(rows), *facts)


def require_precision(comm: Comm, path: PathLike, points: Floats) -> None:
    """Refuse points too far from the origin for PLY's or STL's single precision. Collective."""
    bounds = bounds_of(comm, points)
    is_far = np.abs(bounds).max() > _LARGEST_OFFSET * np.ptp(bounds, axis=0).max() > 0
    if is_far and Path(path).suffix.lower() != ".obj":
        raise ValueError(
            f"{path} would round coordinates as large as {np.abs(bounds).max():.3g} to seven "
            "digits: write an .obj file, or move the scan to the origin"
        )


def write_mesh(comm: Comm, path: PathLike, vertices: Floats, triangles: Indices) -> None:
    """Gather all ranks' vertices and triangles in rank order, and write them. Collective."""
    with collectively(comm):
        checked_suffix(path, SUFFIXES)
    require_precision(comm, path, vertices)
    vertices, triangles = (
        Exchange(comm, np.zeros(len(rows), np.intp)).forward(rows) for rows in (vertices, triangles)
    )

    def write() -> None:
        with replacing(path) as draft:
            _write(draft, Path(path).suffix.lower()[1:], vertices, triangles)

    on_root(comm, write)


def _read(path: Path) -> ScanPoints:
    vertices, triangles, given_normals = _parse(path)
    if not len(triangles):
        if not len(vertices):
            raise ValueError(f"{path} has no vertices")
        has_normals = given_normals.shape == vertices.shape
        rows = np.hstack([vertices, given_normals]) if has_normals else np.asarray(vertices, float)
        return ScanPoints(rows, 0, False)
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        raise ValueError(f"{path} is damaged: a face names a vertex that it does not have")
    triangles = triangles[np.isfinite(vertices.sum(axis=1))[triangles].all(axis=1)]
    # STL files repeat a vertex for each face, and others along the seams of textures.
    vertices, new_index = np.unique(vertices + 0.0, axis=0, return_inverse=True)
    triangles = new_index.reshape(-1)[triangles]
    first, second, third = vertices[triangles.T]
    face_normals = np.cross(second - first, third - first)
    normals = sum_by(triangles.ravel(), face_normals.repeat(3, axis=0), len(vertices))
    used = np.unique(triangles)
    return ScanPoints(np.hstack([vertices, normals])[used], len(vertices) - len(used), True)


def _parse(path: Path) -> tuple[Floats, Indices, Floats]:
    """Return the vertices, the triangles and, for an OBJ file without faces, its normals."""
    import trimesh  # slow to import

    kind = path.suffix.lower()[1:]
    content = _as_ascii(path.read_bytes(), kind)
    vertices, triangles = [np.empty((0, 3))], [np.empty((0, 3), np.intp)]
    options = {"process": False, "maintain_order": True, "skip_materials": True}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # trimesh warns about textures and colours
            loaded = trimesh.load(BytesIO(content), kind, **options)
            for part in loaded.dump() if isinstance(loaded, trimesh.Scene) else [loaded]:
                if kind == "obj" and isinstance(part, trimesh.PointCloud):
                    cloud = trimesh.exchange.obj.load_obj(BytesIO(content))
                    normals = np.asarray(cloud.get("vertex_normals", []))
                    return cloud["vertices"], triangles[0], normals
                triangles.append(np.reshape(part.faces, (-1, 3)) + sum(map(len, vertices)))
                vertices.append(np.reshape(part.vertices, (-1, 3)))
    except MemoryError:
        raise
    except Exception as error:  # the parsers fail in many ways
        raise ValueError(f"{path} is truncated or damaged ({error!r})") from None
    return np.concatenate(vertices), np.concatenate(triangles), np.empty(0)


def _as_ascii(content: bytes, kind: str) -> bytes:
    """Convert a text mesh to ASCII with LF line ends, since the parsers misread anything else.

    A binary mesh is returned as it is.
    """
    if content[:2] in (BOM_UTF16_LE, BOM_UTF16_BE):
        content = content.decode("utf-16", "replace").encode()
    # A binary STL file starts with a header of 80 bytes, and an ASCII one with "solid".
    is_binary = {
        "obj": False,
        "ply": b"format binary" in content[:_HEAD_BYTES],
        "stl": b"\0" in content[:_HEAD_BYTES] or b"solid" not in content[:80].lower(),
    }[kind]
    if is_binary:
        return content
    text = content.removeprefix(BOM_UTF8).translate(_TO_ASCII)
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _write(path: Path, kind: str, vertices: Floats, triangles: Indices) -> None:
    import trimesh

    digits = max(0, 9 - floor(log10(np.ptp(vertices, axis=0).max())))  # ten digits of the width
    options = {"digits": digits, "header": None} if kind == "obj" else {}
    with path.open("wb") as file:
        trimesh.Trimesh(vertices, triangles, process=False).export(file, kind, **options)
