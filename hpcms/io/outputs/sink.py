"""An output file to which all ranks append their results."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...arrays import Array
from ...parallel import Comm, first_row, on_root, reduce_sum
from . import Opener
from .results import Results, Write


class Sink:
    def __init__(self, comm: Comm, write: Write) -> None:
        self._comm, self._write = comm, write
        self._written = 0

    def append(self, rows: Array) -> None:
        """Append all ranks' rows, in rank order. Collective."""
        self._write(self._written + first_row(self._comm, len(rows)), rows)
        self._written += reduce_sum(self._comm, len(rows))


@contextmanager
def opened_sink(comm: Comm, path: Path, opener: Opener, results: Results) -> Iterator[Sink]:
    """Check the free disk space, and open an output file that is written atomically. Collective."""
    # This counts doubles. A picture is smaller, but is held to the same limit on evaluations.
    needed = 8 * results.count * len(results.field_names)
    free = on_root(comm, lambda: shutil.disk_usage(path.resolve().parent).free)
    if needed > free:
        raise ValueError(
            f"{results.count:,} points need {needed / 1e9:,.1f} GB, and the disk of {path} has "
            f"{free / 1e9:,.1f} GB free"
        )
    with opener(comm, path, results) as write:
        yield Sink(comm, write)
