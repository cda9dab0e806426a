"""Values on a manifold, as the columns of a table."""

import re
from argparse import Namespace

import numpy as np

from ..arrays import Floats
from ..io.tables import Selection, Table, select_for_fit
from ..manifolds import SPD, Manifold, Rotations, Sphere
from ..methods.quasi.values import encoded
from ..parallel import Comm, first_row


def manifold_for(name: str | None, form: str | None, angles: str | None) -> Manifold | None:
    is_euler = name == "rotations" and Rotations(form)._is_euler
    if is_euler and not angles:
        raise ValueError("Euler angles need their unit: give --angles degrees or --angles radians")
    if angles and not is_euler:
        raise ValueError("--angles goes with --manifold rotations and a --form such as ZXZ")
    if name == "rotations":
        return Rotations(form, angles == "degrees")
    if name == "spd":
        return SPD(form)
    if form:
        raise ValueError("--form goes with --manifold rotations or --manifold spd")
    return Sphere() if name else None


def select_on(manifold: Manifold, table: Table, arguments: Namespace) -> Selection:
    """Unless the user names them, the values are a tensor's named entries, or the last columns."""
    entries = [str(n) for n, column in enumerate(table.columns, 1) if _entry(column.name)]
    values = arguments.values or (entries if manifold == SPD() and len(entries) in (3, 6) else None)
    return select_for_fit(
        table, arguments.coords, values, arguments.lonlat, _usual_widths(manifold)
    )


def settled_for(manifold: Manifold, selection: Selection) -> Manifold:
    """With the form that the number of value columns implies, or their names."""
    entries = [_entry(selection.table.columns[column].name) for column in selection.values]
    if manifold == SPD() and len(entries) in (3, 6) and all(entries):
        manifold = SPD(",".join(entries))
    return manifold._for_values((len(entries),))


def require_on(comm: Comm, manifold: Manifold, selection: Selection, rows: Floats) -> None:
    """Check the complete rows while their places in the file are known. Collective."""
    complete, first = np.flatnonzero(~np.isnan(rows).any(axis=1)), first_row(comm, len(rows))
    values, path = rows[complete, len(selection.coordinates) :], selection.table.path
    encoded(comm, manifold, values, lambda row: f"data row {first + complete[row] + 1:,} of {path}")


def _usual_widths(manifold: Manifold) -> tuple[int, ...]:
    if isinstance(manifold, Rotations):
        return (manifold._width,) if manifold.form else (9, 4, 3)
    if isinstance(manifold, SPD):
        widths = {None: (9, 6, 3), "matrix": (9, 4), "upper": (6, 3)}
        return widths.get(manifold.form, (str(manifold.form).count(",") + 1,))
    return (3, 2)


def _entry(name: str | None) -> str:
    """The axes in a name such as Dxy, s_12 or T[1,2], as "xy"; else nothing."""
    found = re.search(r"([xyz][ _,]?[xyz]|[123][ _,]?[123])\W*$", (name or "").lower())
    return found[1].translate(str.maketrans("123", "xyz", " _,")) if found else ""
