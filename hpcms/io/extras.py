"""Import of the optional libraries, with the command that installs one that is missing."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

_EXTRA_OF = {
    "laspy": "las",
    "meshio": "meshes",
    "netCDF4": "netcdf",
    "orix": "orientations",
    "plyfile": "ply",
    "pyproj": "maps",
    "rasterio": "maps",
    "vtkmodules": "meshes",
    "xarray": "netcdf",
}


class MissingExtraError(ValueError):
    """An optional library is not installed."""


def optional(module: str, task: str) -> Any:
    """Return an optional module. `task` says what needs it, such as "reading a.tif"."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        # Unless it is pinned, pip may replace the NumPy for which petsc4py was compiled.
        command = f"pip install 'hpcms[{_EXTRA_OF[package]}]' numpy=={version('numpy')}"
        is_absent = isinstance(error, ModuleNotFoundError)
        why = "" if is_absent else f", which fails to load ({error})"
        raise MissingExtraError(f"{task} needs {package}{why}: {command}") from None
