"""What a file of results will hold."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ...arrays import Floats
from ..grid import Grid

Write = Callable[[int, Floats], None]
"""Takes the number of a piece's first row, and its rows. Pieces come in order."""


@dataclass(frozen=True)
class Results:
    """A row has a point's coordinates (unless it is a grid's node), values and maybe gradient.

    Attributes:
        count: the number of rows.
        value_shape: the shape of the value at one point, whose entries `value_names` name.
    """

    count: int
    grid: Grid | None
    coordinate_names: list[str]
    value_names: list[str]
    value_shape: tuple[int, ...]
    has_gradient: bool = False
    lonlat: bool = False

    @property
    def dim(self) -> int:
        return len(self.coordinate_names)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.grid else (self.count,)

    @property
    def field_names(self) -> list[str]:
        """Of the values, and then of each value's derivatives."""
        slopes = [f"d{v}_d{x}" for v in self.value_names for x in self.coordinate_names]
        return self.value_names + slopes * self.has_gradient

    def points(self, first: int, rows: Floats) -> Floats:
        return self.grid.nodes(first, first + len(rows)) if self.grid else rows[:, : self.dim]

    def fields(self, rows: Floats) -> Floats:
        return rows if self.grid else rows[:, self.dim :]

    def values(self, rows: Floats) -> Floats:
        return self.fields(rows)[:, : len(self.value_names)]

    def gradients(self, rows: Floats) -> Floats:
        return self.fields(rows)[:, len(self.value_names) :]


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with underscores after any that has been used already."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)
