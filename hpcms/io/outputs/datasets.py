"""Writers for HDF5 and NetCDF-4 files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...arrays import Floats
from ..geography import is_latitude, is_longitude
from ..grid import hyperslabs
from ..hdf5 import create_hdf5
from .results import Results, Write, distinct

_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}


@contextmanager
def open_hdf5(path: Path, results: Results) -> Iterator[Write]:
    """Write the datasets `values` and `gradient`, with `points` or a grid's dimension scales."""
    shape = (*results.shape, *results.value_shape)
    with create_hdf5(path) as new:
        file = new.root
        file.attrs.update(coordinates=results.coordinate_names, source=f"hpcms {__version__}")
        fields = {file.create_dataset("values", shape, float): results.values}
        if len(results.value_names) <= 1000:  # an attribute holds 64 kB, or about 4,000 strings
            file["values"].attrs["names"] = results.value_names
        if results.has_gradient:
            gradient = file.create_dataset("gradient", (*shape, results.dim), float)
            fields[gradient] = results.gradients
        if results.grid:
            names = distinct(["values", "gradient", *map(_identifier, results.coordinate_names)])
            for number, name in enumerate(names[2:]):
                file.create_dataset(name, data=results.grid.axis(number)).make_scale(name)
                for dataset in fields:
                    dataset.dims[results.dim - 1 - number].attach_scale(file[name])
        else:
            points = file.create_dataset("points", (results.count, results.dim), float)
            fields[points] = lambda rows: results.points(0, rows)

        def write(first: int, rows: Floats) -> None:
            for dataset, take in fields.items():
                _store(dataset, results.shape, first, take(rows))
            new.check()

        yield write


@contextmanager
def open_netcdf(path: Path, results: Results) -> Iterator[Write]:
    """Write a variable for each value and each derivative, following the CF conventions."""
    import h5netcdf

    titles = results.coordinate_names + results.field_names
    names = distinct(["point", *map(_identifier, titles)])[1:]
    axes, grid = names[: results.dim], results.grid
    dimensions = axes[::-1] if grid else ["point"]
    with create_hdf5(path, h5netcdf.File) as new:
        file = new.root
        file.attrs.update(_char_attributes(Conventions="CF-1.8", source=f"hpcms {__version__}"))
        file.dimensions = dict(zip(dimensions, results.shape, strict=True))
        streamed = []
        for number, (name, title) in enumerate(zip(names, titles, strict=True)):
            is_axis = number < results.dim
            if is_axis and grid:
                variable = file.create_variable(name, (name,), float, data=grid.axis(number))
                variable.attrs["actual_range"] = [grid.lower[number], grid.upper[number]]
            else:
                fill = None if is_axis else np.nan
                variable = file.create_variable(name, dimensions, float, fillvalue=fill)
                streamed.append(variable)
            described = _axis_attributes(results, number) if is_axis else {}
            if not (is_axis or grid):
                described["coordinates"] = " ".join(axes)
            variable.attrs.update(_char_attributes(long_name=title, **described))
        lowest, highest = np.full((2, len(streamed)), np.nan)

        def write(first: int, rows: Floats) -> None:
            for n, (variable, column) in enumerate(zip(streamed, rows.T, strict=True)):
                _store(variable, results.shape, first, column)
                lowest[n] = np.fmin.reduce(column, initial=lowest[n])
                highest[n] = np.fmax.reduce(column, initial=highest[n])
            new.check()

        yield write
        for variable, *extremes in zip(streamed, lowest, highest, strict=True):
            variable.attrs["actual_range"] = extremes  # GMT sets its colours by it


def _axis_attributes(results: Results, number: int) -> dict[str, str]:
    name = results.coordinate_names[number]
    if is_longitude(name) or (results.lonlat and number == 0):
        return {**_LONGITUDE, "axis": "X"}
    if is_latitude(name) or (results.lonlat and number == 1):
        return {**_LATITUDE, "axis": "Y"}
    return {"axis": "XY"[number]} if number < 2 else {}


def _store(dataset: Any, shape: tuple[int, ...], first: int, rows: Floats) -> None:
    for box, part in hyperslabs(shape, first, first + len(rows)):
        extents = [span.stop - span.start for span in box]
        dataset[box] = rows[part].reshape(*extents, *dataset.shape[len(shape) :])


def _identifier(name: str) -> str:
    word = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:200]  # NetCDF allows 256 bytes
    return word if word[:1].isalpha() else f"v{word}"


def _char_attributes(**attributes: str) -> dict[str, Any]:
    """Encode attributes as characters: older readers, such as GMT, do not know the string type."""
    return {name: np.bytes_(text.encode()) for name, text in attributes.items()}
