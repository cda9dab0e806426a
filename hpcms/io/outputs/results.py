"""The description of an output file's content, which all writers share."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Floats
from ...labels import Attributes
from ..coordinates import Axes
from ..grid import Grid
from ..meshes import Mesh

# A writer is collective. It takes the index of this rank's first row, and its rows. Those of each
# call follow the earlier ones, in the order of the ranks.
Write = Callable[[int, Array], None]

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class KeptColumn:
    """A column of the targets that is copied to the results.

    `text_bytes` is 0 for numbers, and for texts the length of the longest in UTF-8, at least 1.
    """

    name: str
    text_bytes: int
    attributes: Attributes

    @property
    def is_text(self) -> bool:
        return self.text_bytes > 0


@dataclass(frozen=True)
class Results:
    """The layout of the rows that are written.

    A row holds a point's coordinates (except on a grid), its values, optionally their gradient and
    their deviations, and the kept columns. If one of those is text, the rows are objects.

    Attributes
    ----------
    count : int
        The number of rows on all ranks together.
    value_shape : tuple of int
        The shape of the value at one point. `value_names` names its entries.
    gradient_axes : sequence of str
        The coordinates by which the values are differentiated: the model's, or none.
    mesh : Mesh or None
        On rank 0, the mesh whose vertices the points are.
    deviations : mapping
        For each kind of standard deviation, the name that it has for each value.
    sole_array : str
        That of the `arrays` which goes to a format that holds only one.
    """

    count: int
    grid: Grid | None
    axes: Axes
    value_names: list[str]
    value_shape: tuple[int, ...]
    gradient_axes: Sequence[str] = ()
    value_attributes: Sequence[Attributes] = ()
    kept: Sequence[KeptColumn] = ()
    mesh: Mesh | None = None
    deviations: Mapping[str, list[str]] = field(default_factory=dict)
    sole_array: str = "values"

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def has_gradient(self) -> bool:
        return bool(self.gradient_axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.grid else (self.count,)

    @property
    def field_names(self) -> list[str]:
        """The names of the values, of each value's partial derivatives, and of the deviations."""
        slopes = [f"d{v}_d{x}" for v in self.value_names for x in self.gradient_axes]
        return self.value_names + slopes + self.deviation_names

    @property
    def deviation_names(self) -> list[str]:
        return [name for names in self.deviations.values() for name in names]

    @property
    def field_attributes(self) -> list[Attributes]:
        own = [*self.value_attributes] or [{}] * len(self.value_names)
        slopes: list[Attributes] = [{}] * len(self.gradient_columns)
        return own + slopes + [only_units(each) for each in own] * len(self.deviations)

    @property
    def arrays(self) -> dict[str, tuple[range, tuple[int, ...]]]:
        """The fields as arrays by their names: the columns of each, and its shape at one point."""
        arrays = {"values": (self.value_columns, self.value_shape)}
        if self.has_gradient:
            arrays["gradient"] = self.gradient_columns, (*self.value_shape, len(self.gradient_axes))
        start, width = self.gradient_columns.stop, len(self.value_names)
        for n, kind in enumerate(self.deviations):
            arrays[kind] = range(start + n * width, start + (n + 1) * width), self.value_shape
        return arrays

    def points(self, first: int, rows: Array) -> Floats:
        if self.grid:
            return self.grid.nodes(first, first + len(rows))
        return np.asarray(rows[:, : self.dim], float)

    def fields(self, rows: Array) -> Floats:
        return np.asarray(rows[:, 0 if self.grid else self.dim : self._end(rows)], float)

    @property
    def value_columns(self) -> range:
        return range(len(self.value_names))

    @property
    def gradient_columns(self) -> range:
        return range(len(self.value_names), len(self.value_names) * (1 + len(self.gradient_axes)))

    def kept_cells(self, rows: Array) -> Array:
        return rows[:, self._end(rows) :]

    def _end(self, rows: Array) -> int:
        return rows.shape[1] - len(self.kept)


def only_units(attributes: Attributes) -> Attributes:
    """Return those of a value's attributes that hold for its standard deviation too."""
    return {key: text for key, text in attributes.items() if key == "units"}


def fit_for_xml(text: str) -> str:
    r"""Return the text with an escape such as \x0b for each character that XML cannot hold."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], text)


def distinct(names: Iterable[str]) -> list[str]:
    """Return the names, made unique by appending underscores to those that are repeated."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)
