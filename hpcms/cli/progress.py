"""Progress of long work: a bar on a terminal, and a plain line now and then in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from tqdm import tqdm

from ..methods.report import paced
from .session import is_root, say


@contextmanager
def progress_bar(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the display by a number of finished units."""
    if is_root() and sys.stderr.isatty():
        with tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False) as bar:
            yield bar.update
        return
    done, start, log = 0, monotonic(), paced(say)

    def advance(more: int) -> None:
        nonlocal done
        done += more
        seconds = monotonic() - start
        log(tqdm.format_meter(done, total, seconds, 0, unit=f" {unit}", unit_scale=True))

    yield advance
