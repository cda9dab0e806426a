"""What an array says about its columns: their names, their units and their reference system."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .arrays import Floats

# A column's attributes, in the words of the CF conventions.
Attributes = Mapping[str, str]

_CARRIED = ("units", "standard_name", "long_name", "calendar", "positive", "axis")


class LabelledArray(np.ndarray):
    """An array with the `columns` and `attrs` of a data frame.

    A selection of its rows keeps them. Any other result loses them, as they may no longer be true.

    Attributes
    ----------
    columns : list of str, or None
        The names of the columns.
    attrs : dict
        The entry "crs" if the coordinate reference system is known, and the attributes of each
        column under its name.
    """

    columns: list[str] | None
    attrs: dict[str, Any]

    def __new__(
        cls, rows: Floats, columns: list[str] | None, attrs: Mapping[str, Any] | None = None
    ) -> "LabelledArray":
        array = np.asarray(rows).view(cls)
        array.columns, array.attrs = columns, dict(attrs or {})
        return array

    def __array_finalize__(self, _: Any) -> None:
        self.columns, self.attrs = None, {}

    def __array_wrap__(self, array: Any, *_: Any) -> Any:  # type: ignore[override]
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        rows, *rest = index if isinstance(index, tuple) and index else (index,)
        has_all_columns = all(
            each is ... or (isinstance(each, slice) and each == slice(None)) for each in rest
        )
        if has_all_columns and rows is not ... and np.ndim(part) == self.ndim:
            return LabelledArray(part, self.columns, self.attrs)
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        return LabelledArray, (np.asarray(self), self.columns, self.attrs)

    def copy(self, order: Any = "C") -> "LabelledArray":
        return LabelledArray(np.asarray(self).copy(order), self.columns, self.attrs)

    def __deepcopy__(self, _: Any) -> "LabelledArray":
        return self.copy()

    def astype(self, *how: Any, **options: Any) -> Any:  # type: ignore[override]
        return LabelledArray(np.asarray(self).astype(*how, **options), self.columns, self.attrs)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def carried(attributes: Any) -> dict[str, str]:
    """Return those of a variable's attributes that go from the data to the results."""
    given = attributes if isinstance(attributes, Mapping) else {}
    return {key: text for key in _CARRIED if isinstance(text := given.get(key), str) and text}


def crs_of(table: Any) -> str | None:
    """Return the reference system in the `attrs` of a data frame or a labelled array, as text."""
    crs = _attrs(table).get("crs")
    return None if crs is None or isinstance(crs, Mapping) else str(crs)


def attributes_of(table: Any, names: list[str] | None) -> dict[str, dict[str, str]]:
    """Return the attributes of the named columns that have any. A series may have its own."""
    attrs, names = _attrs(table), names or []
    own = attrs if len(names) == 1 else None
    return {name: found for name in names if (found := carried(attrs.get(name, own)))}


def with_units(names: Sequence[str], attributes: Sequence[Attributes]) -> list[str]:
    """Return each name with its unit in brackets, if it has one."""
    pairs = zip(names, attributes, strict=True)
    return [f"{name} ({own['units']})" if "units" in own else name for name, own in pairs]


def _attrs(table: Any) -> Mapping[str, Any]:
    return attrs if isinstance(attrs := getattr(table, "attrs", None), Mapping) else {}
