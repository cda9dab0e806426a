"""The description of an output file's content, which all writers share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ...arrays import Floats
from ..grid import Grid

# A writer takes the index of a piece's first row, and the piece's rows. Pieces come in order.
Write = Callable[[int, Floats], None]


@dataclass(frozen=True)
class Results:
    """The layout of the rows that are written.

    A row holds a point's coordinates (except on a grid), its values, and optionally their gradient.

    Attributes
    ----------
    count : int
        The number of rows on all ranks together.
    value_shape : tuple of int
        The shape of the value at one point. `value_names` names its entries.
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
        """The names of the values, followed by the names of each value's partial derivatives."""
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
    """Return the names, made unique by appending underscores to those that are repeated."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)
