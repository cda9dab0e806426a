"""Checks on a command's outputs, before its work."""

from collections.abc import Sequence
from pathlib import Path

from ..io.atomic import PathLike, require_writable
from ..parallel import Comm, on_root


def require_outputs(
    comm: Comm, outputs: Sequence[PathLike | None], inputs: Sequence[PathLike | None]
) -> None:
    """Each output can be written, and would replace neither an input nor another output."""

    def check() -> None:
        taken = {Path(path).resolve(): "an input" for path in inputs if path}
        for path in filter(None, outputs):
            require_writable(path)
            if role := taken.get(Path(path).resolve()):
                raise ValueError(f"{path} is also {role}: choose another name")
            taken[Path(path).resolve()] = "another output"

    on_root(comm, check)
