"""The TOML file that describes a fixed sparse grid and its function. See docs/fixed-grids.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inputs import LARGEST_DIMENSION, require_integer
from ..io.tables import ReadOptions, open_table, read_rows, select_coordinates
from ..methods.sparse_grid import Factor
from ..methods.sparse_grid.commands import coordinate_count
from ..parallel import Comm, allgather_rows, on_root
from .job_syntax import (
    Keys,
    at_place,
    function_files,
    is_adaptive,
    loaded_function,
    parsed,
    require_keys,
)
from .methods import kernel_named

_SETTINGS: Keys = {"level": (int, float, str), "method": (str,), "weights": (str, list)}
_KEYS = _SETTINGS | {"function": (str,), "factor": (list,)}
_FACTOR_KEYS: Keys = {
    "kernel": (str,),
    "length_scale": (int, float),
    "names": (list,),
    "repeat": (int,),
    "bounds": (list,),
    "boundary": (bool,),
    "cloud": (str,),
    "coords": (list,),
    "dimension": (int,),
}


@dataclass(frozen=True, eq=False)
class JobFile:
    """The checked content of a job file.

    Attributes
    ----------
    settings : dict
        The arguments of `SparseGridInterpolator` other than the factors.
    names : list of str
        The names of all coordinates.
    inputs : list of Path
        The job file itself, and the files that it names.
    """

    path: Path
    factors: list[Factor]
    settings: dict[str, Any]
    names: list[str]
    function_name: str | None
    inputs: list[Path]

    @classmethod
    def read(cls, comm: Comm, path: Path) -> "JobFile":
        """Read and check a job file, without running any code that it names. Collective."""
        content = on_root(comm, lambda: parsed(path))
        if is_adaptive(content):
            raise ValueError(
                f"{path} describes an adaptive grid, whose actions are fit, ask and tell"
            )
        with at_place(str(path)):
            require_keys(content, _KEYS, ("level", "factor"), "factor", _KEYS)
        names: list[str] = []
        factors, inputs = [], [path]
        for number, entry in enumerate(content["factor"], start=1):
            with at_place(f"{path}, factor {number}"):
                require_keys(entry, _FACTOR_KEYS, ("kernel", "length_scale"), "factor", _KEYS)
                count = require_integer("repeat", entry.get("repeat", 1), 1)
                if count > LARGEST_DIMENSION:
                    raise ValueError(f"repeat may be {LARGEST_DIMENSION} at most")
                factor = _factor(comm, entry, path.parent)
                factors += [factor] * count
                names += _names(entry, count * coordinate_count(factor), len(names))
            inputs += [path.parent / entry["cloud"]] if "cloud" in entry else []
        if len(set(names)) < len(names):
            raise ValueError(f"{path} gives two coordinates the same name")
        settings = {key: value for key, value in content.items() if key in _SETTINGS}
        inputs += function_files(path, content.get("function"))
        return cls(path, factors, settings, names, content.get("function"), inputs)

    def function(self, comm: Comm) -> tuple[Callable[[Floats], Any], str]:
        """Run the code that the file names, and return the function and its label. Collective."""
        if not self.function_name:
            advice = "add one, or give --data"
            raise ValueError(f'{self.path} has no function = "FILE.py:NAME": {advice}')
        return loaded_function(comm, self.path, self.function_name)


def _factor(comm: Comm, entry: dict[str, Any], folder: Path) -> Factor:
    kernel = replace(kernel_named(entry["kernel"]), length_scale=entry["length_scale"])  # type: ignore[type-var]
    is_cloud = "cloud" in entry
    for key in ("boundary",) if is_cloud else ("coords", "dimension"):
        if key in entry:
            raise ValueError(f"{key} goes with {'a grid' if is_cloud else 'a cloud'}")
    if not is_cloud:
        bounds, boundary = entry.get("bounds", (0, 1)), entry.get("boundary", False)
        return Factor.dyadic(kernel, bounds, boundary=boundary)
    table = open_table(comm, folder / entry["cloud"], ReadOptions())
    selection = select_coordinates(table, list(map(str, entry.get("coords", []))))
    points = allgather_rows(comm, read_rows(comm, selection))
    if incomplete := np.count_nonzero(np.isnan(points).any(axis=1)):
        raise ValueError(f"{incomplete:,} rows of {table.path} lack a coordinate")
    dimension = entry.get("dimension")
    return Factor.from_cloud(points, kernel, dimension=dimension, bounds=entry.get("bounds"))


def _names(entry: dict[str, Any], count: int, before: int) -> list[str]:
    names = entry.get("names", [f"x{before + number + 1}" for number in range(count)])
    if len(names) != count or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"names must be a text for each of {count} coordinates")
    return list(names)
