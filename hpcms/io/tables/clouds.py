"""LAS and PLY point clouds as tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...parallel import Comm, share_of
from .arrays import ArrayTable
from .table import Column, Content, ReadOptions, Table, stacked

_CHUNK_POINTS = 2**20  # larger chunks need fewer reads, but hold more unused attributes in memory


class LasTable(Table):
    """A LAS or LAZ cloud. By default z is the value at (x, y); other attributes go by name."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._opened() as reader:
            attributes = list(reader.header.point_format.dimension_names)[3:]
        self.columns = [Column(name) for name in "xyz"]
        self.columns += [Column(name, Content.OTHER) for name in attributes]

    def estimate_rows(self) -> int:
        with self._opened() as reader:
            return reader.header.point_count

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        blocks = []
        with self._opened() as reader:
            share = share_of(comm, reader.header.point_count)
            for start in range(share.start, share.stop, _CHUNK_POINTS):
                reader.seek(start)
                points = reader.read_points(count := min(_CHUNK_POINTS, share.stop - start))
                if len(points) < count:
                    raise ValueError("it has fewer points than its header says")
                if self.options.classes is not None:
                    points = points[np.isin(points.classification, self.options.classes)]
                blocks.append(np.column_stack([points[self.label(c)] for c in columns]))
        return stacked(blocks, len(columns))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        laspy = _optional("laspy", "las", self.path)
        try:
            with laspy.open(self.path) as reader:
                yield reader
        except (laspy.LaspyException, ValueError, RuntimeError) as error:
            raise ValueError(f"{self.path} is truncated or damaged ({error})") from None


class PlyTable(ArrayTable):
    """The vertices of a PLY file. A binary file is memory-mapped; every rank parses a text file."""

    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        plyfile = _optional("plyfile", "ply", self.path)
        try:
            vertices = plyfile.PlyData.read(str(self.path))["vertex"].data
        except KeyError:
            raise ValueError(f"{self.path} has no vertices") from None
        except (plyfile.PlyParseError, ValueError, MemoryError) as error:
            raise ValueError(f"{self.path} is truncated or damaged ({error})") from None
        yield {"": vertices}


def _optional(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(f"reading {path} needs {module}: pip install 'hpcms[{extra}]'") from None
