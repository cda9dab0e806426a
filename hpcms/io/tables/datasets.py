"""HDF5 and NetCDF files. NetCDF-4 is HDF5, and so needs no further library."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import optional
from .arrays import ArrayTable
from .table import ReadOptions, UnreadableError, damage_named
from .variables import Variable, netcdf_variable

# The attributes by which HDF5 and NetCDF-4 record dimensions. Some hold references to objects.
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
_NOT_A_VARIABLE = "This is a netCDF dimension but not"
_OLD_GMT = {"x_range", "y_range", "spacing", "dimension"}


class Hdf5Table(ArrayTable):
    """The datasets of an HDF5 or NetCDF-4 file."""

    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        import h5py

        from ..hdf5 import open_hdf5

        found = {}

        def collect(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and _NOT_A_VARIABLE not in str(
                item.attrs.get("NAME")
            ):
                found[name.replace("_nc4_non_coord_", "")] = item

        with open_hdf5(self.path) as file, damage_named(self.path):
            if str(file.attrs.get("format")).startswith("hpcms "):
                raise UnreadableError(f"{self.path} is an {file.attrs['format']}, and not a table")
            if "VTKHDF" in file:
                raise UnreadableError(f"{self.path} is VTKHDF: save it as .vtu")
            self._is_netcdf = "_NCProperties" in file.attrs
            self._is_cell_centred = np.array_equal(np.ravel(file.attrs.get("node_offset")), [1])
            file.visititems(collect)
            yield found

    def _describe(self, array: Any) -> Variable:
        # HDF5 would silently give fill values for a missing source file of a virtual dataset.
        for shard in array.virtual_sources() if array.is_virtual else []:
            if shard.file_name != "." and not (self.path.parent / shard.file_name).exists():
                raise UnreadableError(f"{self.path} needs the missing file {shard.file_name}")
        attributes = {
            name: value
            for name in array.attrs
            if name not in _BOOKKEEPING and (value := _plain(array.attrs[name])) is not None
        }
        shape, name = array.shape or (), array.name.lstrip("/")
        dimensions: tuple[str, ...] | None = None
        if array.is_scale and len(shape) == 1:
            dimensions = (name,)
        elif "DIMENSION_LIST" in array.attrs:
            dimensions = tuple(
                axis[0].name.lstrip("/") if len(axis) else f"{name} {number}"
                for number, axis in enumerate(array.dims)
            )
        if dimensions and (self._is_netcdf or "_Netcdf4Coordinates" in attributes):
            return netcdf_variable(shape, array.dtype, dimensions, attributes)
        return Variable(shape, array.dtype, dimensions, attributes)

    def _has_cheap_slices(self, array: Any) -> bool:
        return array.chunks is None

    def _stored_bytes(self, names: Sequence[str]) -> int:
        with self._arrays() as arrays:
            largest = arrays[max(names, key=lambda name: arrays[name].size)]
            is_elsewhere = largest.is_virtual or largest.external
            return largest.nbytes if is_elsewhere else largest.id.get_storage_size()


class ClassicNetcdfTable(ArrayTable):
    """A NetCDF file in the classic format, with 32-bit or 64-bit offsets or 64-bit data."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        if set(self._variables) > _OLD_GMT:
            raise ValueError(f"{path} is a grid of GMT 3: convert it with gmt grdconvert")

    @contextmanager
    def _arrays(self) -> Iterator[Mapping[str, Any]]:
        with opened_netcdf(self.path) as file:
            self._is_cell_centred = np.array_equal(getattr(file, "node_offset", 0), 1)
            yield file.variables

    def _describe(self, array: Any) -> Variable:
        attributes = {name: _plain(array.getncattr(name)) for name in array.ncattrs()}
        return netcdf_variable(array.shape, np.dtype(array.dtype), array.dimensions, attributes)

    def _has_cheap_slices(self, array: Any) -> bool:
        return True


@contextmanager
def opened_netcdf(path: Path) -> Iterator[Any]:
    """Open a NetCDF file of any format, whose variables then give their numbers as stored."""
    netcdf = optional("netCDF4", f"reading {path}")
    # The library would take a relative name such as http://a/b for an address.
    with damage_named(path), netcdf.Dataset(path.resolve()) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        # It also reads zeros beyond the end of a classic file, without complaint.
        if file.data_model.startswith("NETCDF3") and path.stat().st_size < _least_size(file):
            raise ValueError("it is shorter than its header says")
        yield file


def _least_size(file: Any) -> int:
    """Return a lower bound on the bytes of a classic file, which is tight but for padding."""
    word = 8 if file.data_model.endswith("64BIT_DATA") else 4  # the width of a count
    offset = 4 if file.data_model.endswith("CLASSIC") else 8

    def counted(content: Any) -> int:
        size = (
            len(content.encode("ascii", "replace")) if isinstance(content, str) else content.nbytes
        )
        return word + size + -size % 4

    def attributes(owner: Any) -> int:
        sizes = (counted(name) + 4 + counted(owner.getncattr(name)) for name in owner.ncattrs())
        return 4 + word + sum(sizes)

    size = 12 + 3 * word + attributes(file) + sum(counted(name) + word for name in file.dimensions)
    for name, variable in file.variables.items():
        size += counted(name) + word * (2 + variable.ndim) + attributes(variable) + 4 + offset
        size += prod(variable.shape) * variable.dtype.itemsize
    return size


def _plain(value: Any) -> Any:
    """Return an attribute as text, a number or an array of numbers, or else None."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    is_numeric = isinstance(value, np.ndarray | np.number) and value.dtype.kind in "fiu"
    return value if is_numeric or isinstance(value, str) else None
