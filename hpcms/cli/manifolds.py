"""The options and table columns of `hpcms fit` for values on a manifold."""

import re
from argparse import Namespace
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..io.tables import Selection, Table, select_for_fit
from ..io.tables.ebsd import OrientationTable
from ..io.tables.lookup import find_all
from ..manifolds import SPD, Manifold, Rotations
from ..manifolds.catalogue import checked_manifold, with_value_shape
from ..manifolds.rotations import form_width, is_euler
from ..methods.quasi.values import encoded
from ..parallel import Comm, first_row
from .session import say


def manifold_for(
    name: str | None, form: str | None, angles: str | None, symmetry: str | None
) -> Manifold | None:
    """Return the manifold that `--manifold`, `--form`, `--angles` and `--symmetry` describe."""
    if symmetry is not None and name != "rotations":
        raise ValueError("--symmetry goes with --manifold rotations")
    has_angles = name == "rotations" and is_euler(Rotations(form).form)
    if has_angles and not angles:
        raise ValueError("Euler angles need their unit: give --angles degrees or --angles radians")
    if angles and not has_angles:
        raise ValueError("--angles goes with --manifold rotations and a --form such as ZXZ")
    if name == "rotations":
        return Rotations(form, angles == "degrees", symmetry)
    if name == "spd":
        return SPD(form)
    if form:
        raise ValueError("--form goes with --manifold rotations or --manifold spd")
    return checked_manifold(name)


def complete_for(table: Table, arguments: Namespace) -> None:
    """Set the options that the table implies: the Euler angles of a map are orientations."""
    if isinstance(table, OrientationTable):
        chosen = find_all(table, arguments.values or [], "--values") or list(table.values)
        if chosen == list(table.values) and arguments.manifold in (None, "rotations"):
            if arguments.method not in (None, "quasi") and not arguments.values:
                raise ValueError(
                    f"{table.path} holds orientations, which only --method quasi can average. To "
                    "fit other columns as numbers, name them with --values"
                )
            if arguments.method in (None, "quasi"):
                arguments.method, arguments.manifold = "quasi", "rotations"
                arguments.form = arguments.form or "ZXZ"
                arguments.angles = "degrees" if table.is_in_degrees else "radians"
    arguments.method = arguments.method or "multiscale"


def with_symmetry_of(table: Table, manifold: Manifold) -> Manifold:
    """Return the manifold with the symmetry of the phase that has been read from a map."""
    if not (
        isinstance(table, OrientationTable) and isinstance(manifold, Rotations) and table.phase
    ):
        return manifold
    phase = table.header.phases[table.phase]
    if not (symmetry := manifold.symmetry or phase.symmetry):
        say(f"{table.path}: no known symmetry is stated, so none is used; give it with --symmetry")
    return replace(manifold, symmetry=symmetry)


def select_on(manifold: Manifold, table: Table, arguments: Namespace) -> Selection:
    """Select the table's columns of coordinates and of values.

    Without `--values`, the values are the columns named like the entries of a 2 × 2 or 3 × 3
    tensor, or else the last columns.
    """
    values = arguments.values
    if manifold == SPD() and not values:
        entries = [column.name or "" for column in table.columns if _tensor_axes(column.name)]
        values = entries if len(entries) in (3, 6) else None
    widths = _usual_widths(manifold)
    return select_for_fit(table, arguments.coords, values, arguments.lonlat, widths)


def settled_for(manifold: Manifold, selection: Selection) -> Manifold:
    """Return the manifold with the form that the value columns' names or number imply."""
    entries = [_tensor_axes(selection.table.columns[column].name) for column in selection.values]
    if manifold == SPD() and len(entries) in (3, 6) and all(entries):
        manifold = SPD(",".join(entries))
    return with_value_shape(manifold, (len(entries),))


def require_on(comm: Comm, manifold: Manifold, selection: Selection, rows: Floats) -> None:
    """Refuse a complete row that is off the manifold, by its number in the file. Collective."""
    complete, first = np.flatnonzero(~np.isnan(rows).any(axis=1)), first_row(comm, len(rows))
    values, path = rows[complete, len(selection.coordinates) :], selection.table.path
    encoded(comm, manifold, values, lambda row: f"data row {first + complete[row] + 1:,} of {path}")


def _usual_widths(manifold: Manifold) -> tuple[int, ...]:
    """Return the numbers of columns that a value usually has, widest first."""
    if isinstance(manifold, Rotations):
        return (form_width(manifold.form),) if manifold.form else (9, 4, 3)
    if isinstance(manifold, SPD):
        widths = {None: (9, 6, 3), "matrix": (9, 4), "upper": (6, 3)}
        return widths.get(manifold.form, (str(manifold.form).count(",") + 1,))
    return (3, 2)


def _tensor_axes(name: str | None) -> str:
    """Return the axes in a column name such as Dxy, s_12 or T[1,2] as "xy", or else ""."""
    found = re.search(r"([xyz][ _,]?[xyz]|[123][ _,]?[123])\W*$", (name or "").lower())
    return found[1].translate(str.maketrans("123", "xyz", " _,")) if found else ""
