"""The public reader of data files."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inputs import checked_comm, require_same
from ..parallel import Comm, collective_call
from .atomic import PathLike
from .tables import (
    ReadOptions,
    labelled,
    open_table,
    read_rows,
    select_coordinates,
    select_for_fit,
)

Columns = str | int | Sequence[str | int] | None


@collective_call
def read(
    path: PathLike | Sequence[PathLike],
    coords: Columns = None,
    values: Columns = None,
    *,
    lonlat: bool = False,
    crs: Any = None,
    nodata: float | str | Sequence[float | str] = (),
    classes: int | Sequence[int] | None = None,
    phase: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip: int = 0,
    comm: Comm | None = None,
) -> tuple[Floats, Floats]:
    r"""Read points and values from a table, a grid or a mesh, as `hpcms fit` does. Collective.

    The format is recognised by the file's content. Each rank gets its own consecutive rows. The
    arguments mean what the options of `hpcms fit` with the same names do, and so messages speak of
    `--coords` for `coords`.

    Parameters
    ----------
    path : str, path-like or a sequence of them
        The file, which every rank must be able to read. Several files, or a pattern such as
        ``tiles/*.las``, are read as one table.
    coords, values : str, int or a sequence of them, optional
        The columns, variables or fields, by name or by number from 1. By default they follow from
        the format and the names. With ``values=[]`` only the points are read.
    lonlat : bool, default False
        Whether to put the longitude first and the latitude second, for a fit on the sphere.
    crs : str, int or pyproj.CRS, optional
        The coordinate reference system of the points, such as "EPSG:32632", if the file has none.
    nodata : float, str or a sequence of them, optional
        The numbers, or words of a text table, that stand for a missing value.
    classes : int or sequence of int, optional
        The classes of the points to keep from a LAS file.
    phase : str or int, optional
        The phase whose Euler angles to read from a .ctf or .ang map that has several.
    delimiter, decimal, encoding : str, optional
        How a text table separates its cells, marks decimals and encodes its names.
    header : bool, optional
        Whether the first row of a text table holds names.
    skip : int, default 0
        The number of lines to skip at the top of a text table.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that share the rows. The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    points : (n, d) ndarray
        The coordinates. If values are read, rows that lack a coordinate are left out.
    values : (n,) or (n, m) ndarray
        The values, with NaN for those that are missing. Like a data frame, both arrays have
        `columns` and `attrs`, which take their names, units and system into a model.

    Raises
    ------
    OSError
        If the file cannot be opened.
    ValueError
        If the file is damaged or ambiguous, or its format needs an extra that is not installed.

    Warns
    -----
    DataWarning
        If a number such as -9999 looks like a mark for a missing value.

    Examples
    --------
    >>> import hpcms
    >>> _ = open("rain.csv", "w").write("id,x,y,rain\n1,0,0,3.5\n2,10,0,4\n3,0,10,NA\n")
    >>> points, rain = hpcms.read("rain.csv")
    >>> points.columns, rain
    (['x', 'y'], array([3.5, 4. , nan]))
    """
    comm = checked_comm(comm)
    marks = [mark if isinstance(mark, str) else float(mark) for mark in _listed(nodata)]
    kept = None if classes is None else _listed(classes)
    stated = None if crs is None else str(crs)
    options = ReadOptions(delimiter, decimal, encoding, header, skip, marks, kept, stated)
    options = replace(options, phase=None if phase is None else str(phase))
    require_same(comm, (str(path), coords, values, lonlat, options))
    table = open_table(comm, path, options)
    coordinate_words, value_words = ([str(w) for w in _listed(each)] for each in (coords, values))
    if values is None or value_words:
        selection = select_for_fit(table, coordinate_words or None, value_words or None, lonlat)
    else:
        selection = select_coordinates(table, coordinate_words, lonlat)
    rows = read_rows(comm, selection)
    points = rows[:, : len(selection.coordinates)]
    has_axes = selection.table.grid(comm, selection.coordinates)  # which saves a pass over the rows
    if selection.values and not has_axes and np.isnan(points.min(initial=0)):
        rows = rows[~np.isnan(points).any(axis=1)]
    return labelled(selection, rows, lonlat)


def _listed(items: Any) -> list[Any]:
    return [] if items is None else [items] if isinstance(items, str | Real) else list(items)
