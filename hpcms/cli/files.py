"""A command's output files: the checks before its work, and its JSON report."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..inputs import checked_suffix
from ..io.atomic import PathLike, replacing, require_writable
from ..io.outputs import opener_for
from ..io.tables import files_named
from ..methods.report import phase_table
from ..parallel import Comm, on_root
from .session import say


def require_outputs(
    comm: Comm,
    outputs: Sequence[PathLike | None],
    inputs: Sequence[PathLike | None],
    checkpoint: Path | None = None,
) -> None:
    """Check that each output is writable, and is no other file of this command. Collective."""

    def check() -> None:
        taken = {
            file.resolve(): "an input" for path in inputs if path for file in files_named(path)
        }
        taken |= {checkpoint.resolve(): "the checkpoint"} if checkpoint else {}
        for path in filter(None, outputs):
            require_writable(path)
            if role := taken.get(Path(path).resolve()):
                raise ValueError(f"{path} is also {role}: choose another name")
            taken[Path(path).resolve()] = "another output"

    on_root(comm, check)


def table_opener(path: Path) -> Any:
    """Return the writer of a table of points, which is a CSV or a NumPy file."""
    return opener_for(checked_suffix(path, (".csv", ".npy")))


def write_report(comm: Comm, path: PathLike | None, report: dict[str, Any]) -> None:
    """Write the report as JSON and log its phases, unless `path` is None. Collective."""
    if not path:
        return

    def write() -> None:
        with replacing(path) as draft:
            draft.write_text(json.dumps(report, indent=2) + "\n")

    if isinstance(report.get("phases"), list):  # and not the phases of a material
        say("\n".join(phase_table(report["phases"])))
    on_root(comm, write)
