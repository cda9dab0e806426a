"""A choice of a table's columns, and the simple ways to make one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..coordinates import Axes
from ..crs import checked_crs
from .lookup import find_all, hint, listed, matches, require_distinct
from .roles import axes_of, longitude_first, numeric_columns
from .table import Content, Table, Words


@dataclass(frozen=True)
class Selection:
    """The columns of a table that are read.

    Attributes
    ----------
    is_guessed : bool
        Whether the coordinates were chosen by their position alone, so that the rows must bear
        them out.
    rivals : sequence of int
        Further numeric columns without names, which might have been meant as coordinates.
    covariates, weights : list of int
        The regressors of the trend, and the one column of weights or standard deviations, if any.
    """

    table: Table
    coordinates: list[int]
    values: list[int]
    is_guessed: bool = False
    rivals: Sequence[int] = ()
    covariates: list[int] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)

    @property
    def columns(self) -> list[int]:
        """All columns that are read, in the order that a row has them."""
        return self.coordinates + self.values + self.covariates + self.weights

    def names(self, columns: list[int]) -> list[str] | None:
        """Return the columns' names, or None if any of them has no name."""
        names = [self.table.columns[column].name or "" for column in columns]
        return names if all(names) else None

    @property
    def axes(self) -> Axes:
        """The coordinates, in the system that the user or else the file states."""
        table, chosen = self.table, self.coordinates
        if table.options.crs and len(chosen) > 1:
            return axes_of(table, chosen, checked_crs(table.options.crs))
        has_plane = len(chosen) > 1 and {*(table.coordinates or (0, 1))[:2]} <= {*chosen}
        return axes_of(table, chosen, table.crs if has_plane else None)

    @property
    def unused(self) -> list[int]:
        columns, used = enumerate(self.table.columns), set(self.columns)
        return [p for p, column in columns if p not in used and column.content != Content.SIGN]

    def __str__(self) -> str:
        roles = {
            "coordinates": self.coordinates,
            "values": self.values,
            "covariates": self.covariates,
            "sigma" if self.table.options.sigma else "weights": self.weights,
            "not used": self.unused,
        }
        return "; ".join(f"{r}: {listed(self.table, c)}" for r, c in roles.items() if c)


def select_coordinates(table: Table, coords: Words, lonlat: bool = False) -> Selection:
    """Select the columns that `coords` names, or that the format declares, or all numeric ones."""
    table = table.arranged(coords or None, (), lonlat)
    chosen = (
        find_all(table, coords or [], "coords") or list(table.coordinates) or numeric_columns(table)
    )
    if not chosen:
        raise ValueError(f"{table.path} has no numbers. {hint(table)}")
    require_distinct(table, chosen)
    return Selection(table, longitude_first(table, chosen) if lonlat else chosen, [])


def select_values(table: Table, values: Sequence[str] | None, names: Sequence[str]) -> Selection:
    """Select the columns of values, and the coordinates in `names` if the table has them too."""
    is_named = all(matches(table, name) for name in names)
    chosen = find_all(table, names, "the job") if is_named else []
    others = [] if values else [each for each in numeric_columns(table) if each not in chosen]
    value_columns = find_all(table, values, "--values") if values else others[-1:]
    if not value_columns:
        raise ValueError(f"{table.path} needs a column of values. {hint(table)}")
    is_unnamed = not any(each.name for each in table.columns)
    if is_unnamed and sorted(value_columns) == list(range(len(names), len(table.columns))):
        chosen = list(range(len(names)))
    elif is_unnamed and not values and len(table.columns) > 1:
        raise ValueError(
            f"{table.path} has {len(table.columns)} columns: name the values' with --values"
        )
    require_distinct(table, chosen + value_columns)
    return Selection(table, chosen, value_columns)
