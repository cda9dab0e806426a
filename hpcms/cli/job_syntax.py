"""What the job files of adaptive and of fixed sparse grids share: their syntax and function."""

import sys
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from runpy import run_path
from typing import Any

from ..arrays import Floats
from ..parallel import Comm, collectively

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Keys = dict[str, tuple[type, ...]]

_KINDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    bool: "true or false",
}


def parsed(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        return tomllib.loads(content.decode("utf-16" if is_wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} must be saved as UTF-8 ({error})") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def is_adaptive(content: dict[str, Any]) -> bool:
    return "factor" not in content and bool(content.keys() & {"input", "budget", "tolerance"})


@contextmanager
def at_place(place: str) -> Iterator[None]:
    """Prefix the message of an input error with its place in the file."""
    try:
        yield
    except (ValueError, ArgumentTypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def require_keys(
    table: Any, known: Keys, needed: tuple[str, ...], section: str, outer: Keys
) -> None:
    """Check a table's keys and their types. The `outer` keys go above the `section` tables."""
    if not isinstance(table, dict):
        raise ValueError(f"it must be a table under [[{section}]]")
    for key, value in table.items():
        if key not in known:
            close = get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            if key in outer:
                hint = f"it belongs above the first [[{section}]]"
            raise ValueError(f"unknown key {key!r}; {hint}")
        if type(value) not in known[key]:
            kinds = " or ".join(
                _KINDS[kind] for kind in known[key] if kind is not int or float not in known[key]
            )
            wanted = f"tables under [[{section}]]" if key == section else kinds
            raise ValueError(f"{key} must be {wanted}, not {value!r}")
    if missing := [key for key in needed if key not in table]:
        raise ValueError(f"the key {missing[0]} is missing")


def function_files(job: Path, name: str | None) -> list[Path]:
    """Return the file that holds the job's function, if it is named by a file."""
    home = (name or "").rpartition(":")[0]
    return [job.parent / home] if home.endswith(".py") else []


def loaded_function(comm: Comm, job: Path, label: str) -> tuple[Callable[[Floats], Any], str]:
    """Run the code that a job names, and return the function and a label for it. Collective."""
    home, _, name = label.rpartition(":")
    if not (home and name):
        raise ValueError(f"{job}: function must be FILE.py:NAME or MODULE:NAME")
    with collectively(comm):
        file = next(iter(function_files(job, label)), None)
        code = file.read_bytes() if file else b""
        sys.path.insert(0, str((file or job).parent.resolve()))  # as for a script
        try:
            found = (run_path(str(file)) if file else vars(import_module(home))).get(name)
        except (Exception, SystemExit) as error:
            raise ValueError(f"loading {home} raised {type(error).__name__}: {error}") from error
        if not callable(found):
            raise ValueError(f"{home} has no function {name}")
    return found, label + f" {sha256(code).hexdigest()[:16]}" * bool(file)
