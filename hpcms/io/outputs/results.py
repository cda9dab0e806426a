"""The description of an output file's content, which all writers share."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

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

    A row holds a point's coordinates (except on a grid), its values, optionally their gradient, and
    the kept columns. If one of those is text, the rows are an array of objects.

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
        """The names of the values, followed by the names of each value's partial derivatives."""
        return self.value_names + [
            f"d{v}_d{x}" for v in self.value_names for x in self.gradient_axes
        ]

    @property
    def field_attributes(self) -> list[Attributes]:
        return [
            *self.value_attributes,
            *[{}] * (len(self.field_names) - len(self.value_attributes)),
        ]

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
        return range(len(self.value_names), len(self.field_names))

    def kept_cells(self, rows: Array) -> Array:
        return rows[:, self._end(rows) :]

    def _end(self, rows: Array) -> int:
        return rows.shape[1] - len(self.kept)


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
