"""The TOML file that describes a sparse grid and its function. See docs/sparse-grids.md."""

import sys
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from runpy import run_path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inputs import LARGEST_DIMENSION, require_integer
from ..io.tables import ReadOptions, open_table, read_rows, select_coordinates
from ..methods.sparse_grid import Factor
from ..methods.sparse_grid.commands import coordinate_count
from ..parallel import Comm, allgather_rows, collectively, on_root
from .methods import kernel_named

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_SETTINGS = {"level": (int, float, str), "method": (str,), "weights": (str, list)}
_KEYS = _SETTINGS | {"function": (str,), "factor": (list,)}
_FACTOR_KEYS = {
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
_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    bool: "true or false",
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
        content = on_root(comm, lambda: _parsed(path))
        with _at(str(path)):
            _require_keys(content, _KEYS, ("level", "factor"))
        names: list[str] = []
        factors, inputs = [], [path]
        for number, entry in enumerate(content["factor"], start=1):
            with _at(f"{path}, factor {number}"):
                _require_keys(entry, _FACTOR_KEYS, ("kernel", "length_scale"))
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
        if (home := content.get("function", "").rpartition(":")[0]).endswith(".py"):
            inputs.append(path.parent / home)
        return cls(path, factors, settings, names, content.get("function"), inputs)

    def function(self, comm: Comm) -> tuple[Callable[[Floats], Any], str]:
        """Run the code that the file names, and return the function and its label. Collective."""
        if not self.function_name:
            advice = "add one, or give --data"
            raise ValueError(f'{self.path} has no function = "FILE.py:NAME": {advice}')
        home, _, name = self.function_name.rpartition(":")
        if not (home and name):
            raise ValueError(f"{self.path}: function must be FILE.py:NAME or MODULE:NAME")
        with collectively(comm):
            file = self.path.parent / home if home.endswith(".py") else None
            code = file.read_bytes() if file else b""
            sys.path.insert(0, str((file or self.path).parent.resolve()))  # as for a script
            try:
                found = (run_path(str(file)) if file else vars(import_module(home))).get(name)
            except (Exception, SystemExit) as error:
                kind = type(error).__name__
                raise ValueError(f"loading {home} raised {kind}: {error}") from error
            if not callable(found):
                raise ValueError(f"{home} has no function {name}")
        return found, self.function_name + f" {sha256(code).hexdigest()[:16]}" * bool(file)


def _parsed(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        return tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} must be saved as UTF-8 ({error})") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


@contextmanager
def _at(place: str) -> Iterator[None]:
    """Prefix the message of an input error with its place in the file."""
    try:
        yield
    except (ValueError, ArgumentTypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def _require_keys(table: Any, known: dict[str, Any], needed: tuple[str, ...]) -> None:
    if not isinstance(table, dict):
        raise ValueError("it must be a table under [[factor]]")
    for key, value in table.items():
        if key not in known:
            close = get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            if known is _FACTOR_KEYS and key in _KEYS:
                hint = "it belongs above the first [[factor]]"
            raise ValueError(f"unknown key {key!r}; {hint}")
        if type(value) not in known[key]:
            kinds = " or ".join(
                _KINDS[kind] for kind in known[key] if kind is not int or float not in known[key]
            )
            wanted = "tables under [[factor]]" if key == "factor" else kinds
            raise ValueError(f"{key} must be {wanted}, not {value!r}")
    if missing := [key for key in needed if key not in table]:
        raise ValueError(f"the key {missing[0]} is missing")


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
