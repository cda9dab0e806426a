"""One thread at a time computes in hpcms.

PETSc is not thread-safe, its options are global, and MPI cannot tell two threads' collective calls
on one communicator apart. So each public call holds the process's lock.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .. import _LOCK


class _Holder(threading.local):
    depth = 0  # how often this thread has taken the lock


_HOLDER = _Holder()


def holds_lock() -> bool:
    return _HOLDER.depth > 0


@contextmanager
def locked() -> Iterator[None]:
    with _LOCK:
        _HOLDER.depth += 1
        try:
            yield
        finally:
            _HOLDER.depth -= 1


@contextmanager
def unlocked() -> Iterator[None]:
    """Around the caller's own code, which may wait for threads that use hpcms."""
    depth, _HOLDER.depth = _HOLDER.depth, 0
    for _ in range(depth):
        _LOCK.release()
    try:
        yield
    finally:
        _take_back(depth)


def lock_for_good(seconds: float) -> bool:
    """Keep all other threads out from now on. Returns whether they were out within that time."""
    return _LOCK.acquire(timeout=seconds)


def _take_back(depth: int) -> None:
    try:
        for _ in range(depth):
            _LOCK.acquire()
            _HOLDER.depth += 1
    except KeyboardInterrupt:
        _take_back(depth - _HOLDER.depth)  # the calls above this one will each release it
        raise


def _after_fork() -> None:
    """The thread that held the lock may not exist in the child."""
    _LOCK._at_fork_reinit()  # type: ignore[attr-defined]
    for _ in range(_HOLDER.depth):
        _LOCK.acquire()


os.register_at_fork(after_in_child=_after_fork)
