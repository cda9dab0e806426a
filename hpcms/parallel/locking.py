"""The process-wide lock, which lets only one thread at a time compute in hpcms.

PETSc is not thread-safe, its options are global, and MPI cannot tell two threads' collective calls
on one communicator apart. So each public call holds this reentrant lock.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .. import _LOCK


class _LockDepth(threading.local):
    depth = 0  # how often this thread has taken the lock


_THIS_THREAD = _LockDepth()


def holds_lock() -> bool:
    return _THIS_THREAD.depth > 0


@contextmanager
def locked() -> Iterator[None]:
    with _LOCK:
        _THIS_THREAD.depth += 1
        try:
            yield
        finally:
            _THIS_THREAD.depth -= 1


@contextmanager
def unlocked() -> Iterator[None]:
    """Release the lock around the caller's own code, which may wait for threads that use hpcms."""
    depth, _THIS_THREAD.depth = _THIS_THREAD.depth, 0
    for _ in range(depth):
        _LOCK.release()
    try:
        yield
    finally:
        _reacquire(depth)


def lock_permanently(seconds: float) -> bool:
    """Take the lock and never release it. Return whether that succeeded within the timeout."""
    return _LOCK.acquire(timeout=seconds)


def _reacquire(depth: int) -> None:
    try:
        for _ in range(depth):
            _LOCK.acquire()
            _THIS_THREAD.depth += 1
    except KeyboardInterrupt:
        _reacquire(depth - _THIS_THREAD.depth)  # the calls above this one will each release it
        raise


def _after_fork() -> None:
    """Reset the lock in a forked child, where the thread that held it may not exist."""
    _LOCK._at_fork_reinit()  # type: ignore[attr-defined]
    for _ in range(_THIS_THREAD.depth):
        _LOCK.acquire()


os.register_at_fork(after_in_child=_after_fork)
