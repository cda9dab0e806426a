"""A command's outputs: checks before its work, and its report."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.atomic import PathLike, replacing, require_writable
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


def write_json(comm: Comm, path: PathLike, report: dict[str, Any]) -> None:
    def write() -> None:
        with replacing(path) as draft:
            draft.write_text(json.dumps(report, indent=2) + "\n")

    on_root(comm, write)
