"""Writers for a model's values at scattered points or on a grid, which work piece by piece."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from importlib import import_module
from pathlib import Path

from ...parallel import Comm
from .raw import open_slots
from .results import KeptColumn, Results, Write

Opener = Callable[[Comm, Path, Results], AbstractContextManager[Write]]

# Each format's module, which is imported on demand as its library is slow to load, and either its
# opener or the function that lays the file out for `open_slots`.
_WRITERS = {
    ".csv": ("delimited", "open_csv"),
    ".npy": ("raw", "lay_out_npy"),
    ".h5": ("datasets", "lay_out_hdf5"),
    ".hdf5": ("datasets", "lay_out_hdf5"),
    ".nc": ("datasets", "open_netcdf"),
    ".grd": ("datasets", "open_netcdf"),
    ".tif": ("geotiff", "lay_out_geotiff"),
    ".tiff": ("geotiff", "lay_out_geotiff"),
    ".vtk": ("vtk", "lay_out_legacy"),
    ".vti": ("vtk", "lay_out_image"),
    ".vtu": ("vtk", "lay_out_unstructured"),
}
SUFFIXES = tuple(_WRITERS)


def suffixes_of(*names: str) -> tuple[str, ...]:
    """Return the suffixes of these formats, which are named as in "netcdf"."""
    return tuple(suffix for suffix, (_, function) in _WRITERS.items() if function.endswith(names))


def opener_for(suffix: str) -> Opener:
    module, name = _WRITERS[suffix]
    function = getattr(import_module(f".{module}", __name__), name)
    return partial(open_slots, function) if name.startswith("lay_out") else function
