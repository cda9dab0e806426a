"""Named arrays as a table: columns side by side, or variables on a grid."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Floats
from ...parallel import Comm, on_root, share_of
from ..geography import angular_axis
from ..grid import Grid, hyperslabs, require_grid_size
from . import cf
from .plain_grids import is_monotonic, with_inferred_dimensions
from .table import (
    LARGEST_PACKING,
    Column,
    Content,
    ReadOptions,
    Table,
    UnreadableError,
    Words,
    require_width,
)
from .variables import Variable

_BLOCK_NUMBERS = 2**18  # numbers are decoded in blocks that stay in the cache: 1 MiB of floats
_SURELY_STORED = 2**24  # fewer cells than this are read without asking whether the file has them


@dataclass(frozen=True)
class _ColumnSource:
    """The location of a column: its array, its field in a record, and its flat index in a row."""

    array: str
    field: str | None
    position: int


class ArrayTable(Table):
    """A table made of named arrays.

    By default the arrays stand side by side, with one row for each index along their first axis.
    Once `arranged`, there is a row for each index along the dimensions of the coordinates, and the
    other dimensions of a variable give columns.
    """

    _is_cell_centred = False

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._arrays() as arrays:
            variables = {name: self._describe(array) for name, array in arrays.items()}
            self._variables: cf.Variables = variables

            def read(name: str) -> Array:
                self._require_stored([name])
                return arrays[name][:]

            self._variables = with_inferred_dimensions(path, variables, read)
        self._variables = {
            name: cf.in_degrees(name, each) for name, each in self._variables.items()
        }
        self._sizes: dict[str, int] | None = None
        self._steady: Sequence[str] = ()  # coordinates, which any further dimension only repeats
        self._listed: tuple[list[Column], list[_ColumnSource]] | None = None
        self.is_ordered = sum(bool(each.shape) for each in variables.values()) == 1

    @abstractmethod
    def _arrays(self) -> AbstractContextManager[Mapping[str, Any]]:
        """Open the file, and give access to its arrays by name without reading them."""

    def _describe(self, array: Any) -> Variable:
        return Variable(array.shape, array.dtype)

    def _has_cheap_slices(self, array: Any) -> bool:
        return False

    @property
    def columns(self) -> list[Column]:  # type: ignore[override]
        return self._listing[0]

    @property
    def _sources(self) -> list[_ColumnSource]:
        return self._listing[1]

    @property
    def _listing(self) -> tuple[list[Column], list[_ColumnSource]]:
        """The columns are listed on demand, since a grid side by side would have too many."""
        return self._listed or self._list_columns(
            [n for n, v in self._variables.items() if v.shape]
        )

    @property
    def has_header(self) -> bool:  # type: ignore[override]
        return any(column.name for column in self.columns)

    def arranged(self, coords: Words, values: Words, lonlat: bool) -> Table:
        variables = self._variables
        if values is None or values:  # among targets, a covariate may be all that shows the grid
            named = [*(coords or []), *(values or [])]
            variables = cf.without(variables, self.options.side_words, named)
        found = cf.arrangement(self.path, variables, coords, values, lonlat)
        if found is None:
            return self
        require_grid_size(list(found.sizes.values()), f"{self.path}: its grid")
        table = copy(self)
        table._sizes, table.notes, table.doubts = found.sizes, [*self.notes], [*self.doubts]
        table._steady = found.coordinates
        table._adopt_projection(found)
        # Each variable that has one entry in a row is a column too, for --keep and for messages.
        others = [
            name
            for name, each in self._variables.items()
            if each.dimensions and set(each.dimensions) <= set(found.sizes)
        ]
        table._list_columns(list(dict.fromkeys([*found.coordinates, *found.values, *others])))
        arrays = [source.array for source in table._sources]
        table.coordinates = list(map(arrays.index, found.coordinates))
        table.values = [place for place, name in enumerate(arrays) if name in found.values]
        return table

    def estimate_rows(self) -> int:
        if self._sizes is not None:
            return prod(self._sizes.values())
        return max((each.shape[0] for each in self._variables.values() if each.shape), default=0)

    def checked_rows(self, columns: Sequence[int]) -> int:
        self._require_stored([self._sources[column].array for column in columns])
        return prod(self._shape_of_rows(columns))

    def grid(self, comm: Comm, columns: Sequence[int]) -> Grid | None:
        names = [self._sources[column].array for column in columns]
        spans = sorted(self._variables[name].dimensions or () for name in names)
        if len(names) < 2 or spans != sorted((dimension,) for dimension in self._sizes or {}):
            return None

        def read_axes() -> list[Floats]:
            self._require_stored(names)
            with self._arrays() as arrays:
                return [self._variables[name].decoded(arrays[name][:]) for name in names]

        axes = on_root(comm, read_axes)
        if angular_axis(self.columns[columns[0]].attributes) == 0 and not is_monotonic(axes[0]):
            axes[0] = np.unwrap(axes[0], period=360)  # across the date line
        is_grid = all(len(axis) and is_monotonic(axis) for axis in axes)
        return Grid.of_axes(axes, self._is_cell_centred) if is_grid else None

    def read_at_nodes(self, axes: Sequence[int], columns: Sequence[int], nodes: Array) -> Floats:
        """Read only the box around the nodes, so that a grid may be larger than memory."""
        found = np.empty((len(nodes), len(columns)))
        if not len(nodes):
            return found
        spans = [self._variables[self._sources[axis].array].dimensions for axis in axes]
        indices = [nodes[:, spans.index((dimension,))] for dimension in self._sizes or {}]
        box = tuple(slice(int(own.min()), int(own.max()) + 1) for own in indices)
        within = tuple(own - span.start for own, span in zip(indices, box, strict=True))
        extents = [span.stop - span.start for span in box]
        self._require_numbers(columns)
        self._shape_of_rows(columns)
        with self._arrays() as arrays:
            for n, stored in enumerate(self._stored_in(arrays, box, columns)):
                variable = self._variables[self._sources[columns[n]].array]
                found[:, n] = variable.decoded(np.broadcast_to(stored, extents)[within])
        return found

    def _list_columns(self, names: list[str]) -> tuple[list[Column], list[_ColumnSource]]:
        columns: list[Column] = []
        sources = []
        for name in names:
            variable = self._variables[name]
            for field in variable.dtype.names or [None]:
                kind = variable.dtype[field] if field else variable.dtype
                width = 1 if name in self._steady else prod(self._row_shape(variable) + kind.shape)
                require_width(self.path, len(columns) + width)
                content = Content.NUMBERS if kind.base.kind in "fiub" else Content.OTHER
                title, attributes = field or name, Variable((), kind.base).described
                attributes = {**attributes, **variable.described}
                stem = "value" if title == "values" else title
                for position in range(width):
                    numbered = f"{stem}_{position + 1}" if self._sizes is not None else None
                    own_name, group = (title or None, None) if width == 1 else (numbered, title)
                    columns.append(Column(own_name, content, group, attributes))
                    sources.append(_ColumnSource(name, field, position))
        self._listed = columns, sources
        return self._listed

    def _row_shape(self, variable: Variable) -> tuple[int, ...]:
        if self._sizes is None:
            return variable.shape[1:]
        sizes = zip(variable.dimensions or (), variable.shape, strict=True)
        return tuple(size for dimension, size in sizes if dimension not in self._sizes)

    def _adopt_projection(self, found: cf.Arrangement) -> None:
        """Take the reference system from the grid mapping, and put the axes in its unit."""
        if self.crs or not (mapping := cf.grid_mapping(self._variables, found)):
            return
        plane = {name: self._variables[name] for name in found.coordinates[:2]}
        try:
            self.crs, converted = cf.projected(mapping, plane)
        except ValueError as error:
            self.doubts.append(f"the coordinate system of {self.path} is not kept: {error}")
            return
        self._variables = {**self._variables, **converted}
        for name, variable in converted.items():
            self.notes.append(f"{name} is converted to {variable.attributes['units']}")

    def _require_numbers(self, columns: Sequence[int]) -> None:
        for column in columns:
            source = self._sources[column]
            kind = self._variables[source.array].dtype
            if (kind[source.field] if source.field else kind).base.kind not in "fiubM":
                raise ValueError(f"{self.label(column)} in {self.path} is not numbers")

    def _read_share(self, comm: Comm, columns: Sequence[int]) -> Floats:
        self._require_numbers(columns)
        share = share_of(comm, prod(self._shape_of_rows(columns)))
        # Each column is contiguous, so that it is filled at the speed of the memory.
        by_column = np.empty((len(columns), share.stop - share.start))
        for part, extents, stored in self._slabs(share, columns):
            step = max(1, _BLOCK_NUMBERS // prod(extents[1:]))
            for column, array, numbers in zip(columns, stored, by_column[:, part], strict=True):
                variable = self._variables[self._sources[column].array]
                slab = numbers.reshape(extents)
                if array.size < slab.size:  # an axis
                    slab[...] = variable.decoded(array)
                else:
                    for start in range(0, len(slab), step):
                        variable.decoded(array[start : start + step], slab[start : start + step])
        return by_column.T

    def _cells_of_share(self, comm: Comm, columns: Sequence[int]) -> list[Array]:
        share = share_of(comm, prod(self._shape_of_rows(columns)))
        parts: list[list[Array]] = [[] for _ in columns]
        for _, extents, stored in self._slabs(share, columns):
            for own, column, array in zip(parts, columns, stored, strict=True):
                variable = self._variables[self._sources[column].array]
                # Dates, texts and plain integers, which may be long ids, stay as they are.
                is_coded = array.dtype.kind in "fiu" and not variable.is_plain(array)
                cells = variable.decoded(array) if is_coded else array
                own.append(np.broadcast_to(cells, extents).ravel())
        return [np.concatenate(own or [np.empty(0)]) for own in parts]

    def _shape_of_rows(self, columns: Sequence[int]) -> tuple[int, ...]:
        """Return the sizes of the dimensions that the rows span, once the arrays agree on them."""
        used = {s.array: self._variables[s.array] for s in (self._sources[c] for c in columns)}
        if self._sizes is not None:
            for name, each in used.items():
                sizes = zip(each.dimensions or (), each.shape, strict=True)
                if any(self._sizes.get(dimension, size) != size for dimension, size in sizes):
                    raise ValueError(f"{name} in {self.path} is shorter than its dimensions")
            return tuple(self._sizes.values())
        if len({each.shape[0] for each in used.values()}) > 1:
            listed = ", ".join(f"{name} has {each.shape[0]:,}" for name, each in used.items())
            raise ValueError(f"the arrays in {self.path} differ in their rows: {listed}")
        if len({each.dimensions[0] for each in used.values() if each.dimensions}) > 1:
            listed = ", ".join(f"{n}({', '.join(v.dimensions or ())})" for n, v in used.items())
            raise ValueError(
                f"the arrays in {self.path} lie along different dimensions: {listed}. The values "
                "need the dimensions of their coordinates, and ragged arrays are not read"
            )
        return next(iter(used.values())).shape[:1]

    def _require_stored(self, names: Sequence[str]) -> None:
        """Refuse arrays that are far larger than any compression could make the file."""
        cells = max(self._variables[name].size for name in names)
        if cells > _SURELY_STORED and cells > LARGEST_PACKING * (size := self._stored_bytes(names)):
            raise UnreadableError(
                f"{self.path} declares {cells:,} cells, and stores only {size:,} bytes for them: "
                "it is damaged, or nearly empty"
            )

    def _stored_bytes(self, names: Sequence[str]) -> int:
        return self.path.stat().st_size

    def _slabs(
        self, share: slice, columns: Sequence[int]
    ) -> Iterator[tuple[slice, list[int], list[Array]]]:
        """Cover a share of the rows with hyperslabs.

        Yield the rows of each, its extents, and each column's stored entries. Those have length one
        along the dimensions that their variable lacks.
        """
        names = {self._sources[column].array for column in columns}
        shape = self._shape_of_rows(columns)
        with self._arrays() as arrays:
            # A piece stays in the cache, but a compressed chunk would be unpacked for each piece.
            is_cheap = all(self._has_cheap_slices(arrays[name]) for name in names)
            most = _BLOCK_NUMBERS if is_cheap else None
            for box, part in hyperslabs(shape, share.start, share.stop, most):
                stored = self._stored_in(arrays, box, columns)
                yield part, [span.stop - span.start for span in box], stored

    def _stored_in(
        self, arrays: Mapping[str, Any], box: tuple[slice, ...], columns: Sequence[int]
    ) -> list[Array]:
        """Return each column's stored entries in a hyperslab of the rows."""
        sources = [self._sources[column] for column in columns]
        names = dict.fromkeys(source.array for source in sources)
        slabs = {name: self._slab(name, arrays[name], box) for name in names}
        stored = []
        for source in sources:
            slab = slabs[source.array][source.field or ...]
            stored.append(slab[(..., *np.unravel_index(source.position, slab.shape[len(box) :]))])
        return stored

    def _slab(self, name: str, array: Any, box: tuple[slice, ...]) -> Array:
        """Return a hyperslab of an array, with the dimensions of the rows first."""
        if self._sizes is None:
            return self._part(name, array, box)
        own = self._variables[name].dimensions or ()
        spans = dict(zip(self._sizes, box, strict=True))
        slab = self._part(
            name, array, tuple(spans.get(dimension, slice(None)) for dimension in own)
        )
        present = [own.index(dimension) for dimension in spans if dimension in own]
        absent = [place for place, dimension in enumerate(spans) if dimension not in own]
        slab = np.expand_dims(np.moveaxis(slab, present, range(len(present))), absent)
        if name in self._steady and slab.ndim > len(box):
            slab = slab.reshape(*slab.shape[: len(box)], -1)
            if (slab != slab[..., :1]).any():
                raise UnreadableError(f"{name} in {self.path} moves in time: extract one time step")
        return slab

    def _part(self, name: str, array: Any, box: tuple[slice, ...]) -> Array:
        part, variable = np.asarray(array[box]), self._variables[name]
        is_spelled = part.ndim > len(variable.shape) and part.dtype == "S1"
        return np.ascontiguousarray(part).view(variable.dtype)[..., 0] if is_spelled else part
