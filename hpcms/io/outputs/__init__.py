"""Writers for a model's values at scattered points or on a grid, which work piece by piece."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path

from .results import Results, Write

Opener = Callable[[Path, Results], AbstractContextManager[Write]]

# Imported on demand, as their libraries are slow to load.
_WRITERS = {
    ".csv": ("delimited", "open_csv"),
    ".npy": ("raw", "open_npy"),
    ".h5": ("datasets", "open_hdf5"),
    ".hdf5": ("datasets", "open_hdf5"),
    ".nc": ("datasets", "open_netcdf"),
    ".vtk": ("vtk", "open_legacy"),
    ".vti": ("vtk", "open_image"),
    ".vtu": ("vtk", "open_unstructured"),
}
SUFFIXES = tuple(_WRITERS)


def opener_for(suffix: str) -> Opener:
    module, name = _WRITERS[suffix]
    return getattr(import_module(f".{module}", __name__), name)
