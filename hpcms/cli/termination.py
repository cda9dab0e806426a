"""Removal of a command's unfinished files when SLURM or mpirun ends it by a signal."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..io.atomic import remove_open_drafts


@contextmanager
def drafts_removed_on_termination() -> Iterator[None]:
    """Have SIGTERM remove the open drafts, and then end the process as it would have.

    A Python handler would wait for the main thread, which may be inside MPI or a compiled loop for
    longer than the launcher waits. So a thread of its own watches for the signal.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # the caller's own handling stands
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    watcher = threading.Thread(target=_watch, args=(reader,), daemon=True)
    watcher.start()
    earlier = signal.set_wakeup_fd(writer)
    signal.signal(signal.SIGTERM, lambda *_: _terminate())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.set_wakeup_fd(earlier)
        os.close(writer)
        watcher.join()
        os.close(reader)


def _watch(reader: int) -> None:
    while numbers := os.read(reader, 1):
        if numbers[0] == signal.SIGTERM:
            _terminate()


def _terminate() -> None:
    try:
        remove_open_drafts()
    finally:
        ctypes.CDLL(None).signal(signal.SIGTERM, None)  # only the main thread may ask Python to
        os.kill(os.getpid(), signal.SIGTERM)
