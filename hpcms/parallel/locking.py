"""The process-wide lock, which lets only one thread at a time compute in hpcms.

PETSc is not thread-safe, its options are global, and MPI cannot tell two threads' collective calls
on one communicator apart. So each public call holds this reentrant lock.
"""

import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from .. import _LOCK

Result = TypeVar("Result")


class _LockDepth(threading.local):
    depth = 0  # how often this thread has taken the lock


_THIS_THREAD = _LockDepth()


def holds_lock() -> bool:
    return _THIS_THREAD.depth > 0


class locked:
    """A context that holds the lock, and gives `value`. It is a class, since that is faster."""

    def __init__(self, value: Any = None) -> None:
        self._value = value

    def __enter__(self) -> Any:
        _LOCK.acquire()
        _THIS_THREAD.depth += 1
        return self._value

    def __exit__(self, *_: object) -> None:
        _THIS_THREAD.depth -= 1
        _LOCK.release()


def call_unlocked(function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """Call the caller's own code without the lock, since it may wait for threads that use hpcms."""
    depth, _THIS_THREAD.depth = _THIS_THREAD.depth, 0
    for _ in range(depth):
        _LOCK.release()
    try:
        return function(*args, **kwargs)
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
