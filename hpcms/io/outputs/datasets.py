"""HDF5 and NetCDF-4 files, whose datasets are contiguous so that each rank can fill its part."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ... import __version__
from ...arrays import Array
from ...parallel import Comm, reduce_max, reduce_min
from ..hdf5 import create_hdf5, offset_of, open_hdf5, reserved
from .conventions import CfDataset, identifier
from .raw import Slot, Slots, fields_of, kept_of, open_slots
from .results import Results, Write, distinct

_NO_RANGE = [np.nan, np.nan]


def lay_out_hdf5(path: Path, results: Results) -> Slots:
    """Create a dataset for each of the arrays, with `points` or a grid's dimension scales."""
    slots = []
    with create_hdf5(path) as file:

        def create(name: str, shape: tuple[int, ...], slot: Slot) -> Any:
            kind = np.dtype(slot.dtype)
            kind = h5py.string_dtype("utf-8", kind.itemsize) if kind.kind == "S" else kind
            dataset = file.create_dataset(name, shape, kind, dcpl=reserved())
            slots.append((offset_of(dataset), slot))
            return dataset

        file.attrs.update(coordinates=results.axes.names, source=f"hpcms {__version__}")
        file.attrs.update({"crs_wkt": results.axes.crs} if results.axes.crs else {})
        fields = [
            create(name, (*results.shape, *row), Slot("f8", fields_of, columns))
            for name, (columns, row) in results.arrays.items()
        ]
        if len(results.value_names) <= 1000:  # an attribute holds 64 kB, or about 4,000 strings
            fields[0].attrs["names"] = results.value_names
        if results.grid:
            taken = ["values", "gradient", *results.deviations]
            names = distinct([*taken, *map(identifier, results.axes.names)])
            for number, name in enumerate(names[len(taken) :]):
                file.create_dataset(name, data=results.grid.axis(number)).make_scale(name)
                for dataset in fields:
                    dataset.dims[results.dim - 1 - number].attach_scale(file[name])
        else:
            points = Slot("f8", Results.points, range(results.dim))
            create("points", (results.count, results.dim), points)
        names = distinct(identifier(column.name) for column in results.kept)
        for name, slot in zip(names, _kept_slots(results), strict=True):
            create(f"kept/{name}", (results.count,), slot)
    return slots


@contextmanager
def open_netcdf(comm: Comm, path: Path, results: Results) -> Iterator[Write]:
    """Write a variable for each value and each derivative, following the CF conventions."""
    width = len(results.field_names) + results.dim * (not results.grid)
    lowest, highest = np.full(width, np.inf), np.full(width, -np.inf)

    def record_ranges(draft: Path) -> None:  # GMT sets its colours by them
        dataset = CfDataset.of(results)
        names = [*dataset.axes, *dataset.fields][-width:]
        with create_hdf5(draft, mode="r+") as file:
            for name, low, high in zip(names, lowest, highest, strict=True):
                file[name].attrs.modify("actual_range", [low, high] if low <= high else _NO_RANGE)

    with open_slots(_lay_out_netcdf, comm, path, results, record_ranges) as write_rows:

        def write(first: int, rows: Array) -> None:
            write_rows(first, rows)
            for n, column in enumerate(np.asarray(rows[:, :width], float).T):
                lowest[n] = np.fmin.reduce(column, initial=lowest[n])
                highest[n] = np.fmax.reduce(column, initial=highest[n])

        yield write
        lowest[:], highest[:] = reduce_min(comm, lowest), reduce_max(comm, highest)


def _lay_out_netcdf(path: Path, results: Results) -> Slots:
    import h5netcdf

    dataset, grid, slots = CfDataset.of(results), results.grid, {}
    with create_hdf5(path, h5netcdf.File) as file:
        file.attrs.update(_as_characters(dataset.attributes))
        file.dimensions = dict(zip(dataset.dimensions, results.shape, strict=True))

        def create(name: str, attributes: Mapping[str, Any], *layout: Any, **options: Any) -> None:
            file.create_variable(name, *layout, **options).attrs.update(_as_characters(attributes))

        def reserve(name: str, attributes: Mapping[str, Any], slot: Slot, **options: Any) -> None:
            dimensions, kind, slots[name] = dataset.dimensions, np.dtype(slot.dtype), slot
            if kind.kind == "S":  # a text is a row of characters
                file.dimensions[length := f"{name} length"] = kind.itemsize
                dimensions, kind = [*dimensions, length], np.dtype("S1")
                attributes = {**attributes, "_Encoding": "utf-8"}
            # NetCDF makes a dimension without entries unlimited, and that takes chunks.
            options |= {"dcpl": reserved()} if results.count else {}
            create(name, attributes, dimensions, kind, **options)

        ranged = {"actual_range": _NO_RANGE}
        for n, (name, attributes) in enumerate(dataset.axes.items()):
            if grid:
                create(name, attributes, (name,), float, data=grid.axis(n))
            else:
                reserve(name, attributes | ranged, Slot("f8", Results.points, range(n, n + 1)))
        for n, (name, attributes) in enumerate(dataset.fields.items()):
            slot = Slot("f8", fields_of, range(n, n + 1))
            reserve(name, attributes | ranged, slot, fillvalue=np.nan)
        for kept, slot in zip(dataset.kept.items(), _kept_slots(results), strict=True):
            reserve(*kept, slot)
        for mapping in dataset.mapping.items():
            create(*mapping, (), np.int32, data=0)
    with open_hdf5(path) as file:
        return [(offset_of(file[name]), slot) for name, slot in slots.items()]


def _kept_slots(results: Results) -> list[Slot]:
    return [
        Slot(f"S{column.text_bytes}" if column.is_text else "f8", kept_of, range(n, n + 1))
        for n, column in enumerate(results.kept)
    ]


def _as_characters(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Encode texts as characters: older readers, such as GMT, do not know the string type."""
    return {
        name: np.bytes_(each.encode()) if isinstance(each, str) else each
        for name, each in attributes.items()
        if each != ""
    }
