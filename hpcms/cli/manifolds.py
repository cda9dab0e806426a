"""Values on a manifold, as the columns of a table."""

import re

import numpy as np

from ..arrays import Floats
from ..io.tables import Selection
from ..manifolds import SPD, Manifold, Rotations, Sphere
from ..methods.quasi.values import encoded
from ..parallel import Comm, first_row

_ENTRY = re.compile(r"([xyz123])[ _,]?([xyz123])\W*$")  # as in Dxy, s_12 or T[1,2]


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


def usual_widths(manifold: Manifold | None) -> tuple[int, ...]:
    """How many columns a value has if the user names none; the first that suits the table."""
    if isinstance(manifold, Rotations):
        return (manifold._width,) if manifold.form else (9, 4, 3)
    if isinstance(manifold, SPD):
        widths = {None: (9, 6, 3), "matrix": (9, 4), "upper": (6, 3)}
        return widths.get(manifold.form, (str(manifold.form).count(",") + 1,))
    return (3, 2) if manifold else (1,)


def settled_for(manifold: Manifold, selection: Selection) -> Manifold:
    """With the form that the number of value columns implies, or their names."""
    names = selection.names(selection.values) or [""]
    entries = [_ENTRY.search(name.lower()) for name in names]
    if manifold == SPD() and len(names) in (3, 6) and all(entries):
        order = ",".join(entry[1] + entry[2] for entry in entries if entry)
        manifold = SPD(order.translate(str.maketrans("123", "xyz")))
    return manifold._for_values((len(selection.values),))


def require_on(comm: Comm, manifold: Manifold, selection: Selection, rows: Floats) -> None:
    """Check the complete rows while their places in the file are known. Collective."""
    complete, first = np.flatnonzero(~np.isnan(rows).any(axis=1)), first_row(comm, len(rows))
    values, path = rows[complete, len(selection.coordinates) :], selection.table.path
    encoded(comm, manifold, values, lambda row: f"data row {first + complete[row] + 1:,} of {path}")
