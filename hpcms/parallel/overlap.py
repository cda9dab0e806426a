"""Detection of collective calls that overlap in time because different threads make them.

Each rank's threads acquire the lock in an order of their own, so overlapping calls would be matched
with the wrong calls on other ranks, or deadlock. Every call therefore begins with one allreduce, in
which the ranks agree whether to go on. Each rank makes the same number of these allreduces whatever
the order of its threads, so all ranks raise the error.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any
from zlib import crc32

import numpy as np
from mpi4py import MPI

from .collective import Comm
from .locking import call_unlocked, holds_lock, locked

_ADVICE = "make such calls one after the other, or pass comm=MPI.COMM_SELF"


@dataclass(eq=False)
class _ActiveCall:
    comm: Comm
    lock: threading.Lock  # shared by the calls on one communicator
    is_late: bool  # whether it began while another call was under way
    is_shared: bool = False  # whether a later call has arrived on the same communicator
    is_out_of_step: bool = False  # whether it is inside `call_out_of_step`
    thread: int = field(default_factory=threading.get_ident)


_CALLS: list[_ActiveCall] = []
_CALLS_LOCK = threading.Lock()


@contextmanager
def without_overlap(comm: Comm, name: str) -> Iterator[None]:
    """Run the named public call, or raise `RuntimeError` if another overlaps it. Collective.

    Enter this context before taking the process-wide lock.
    """
    if comm.size == 1 or holds_lock():
        yield
        return
    if any(call.is_out_of_step for call in tuple(_CALLS)):
        raise RuntimeError(
            "a sparse grid's function runs on each rank alone, so it cannot make a call on several "
            "ranks: give its models comm=MPI.COMM_SELF"
        )
    if _own_call():
        yield
        return
    with _registered(comm) as call, call.lock:
        has_workers = _check_overlap(call, name, call.is_late)
        yield
        # Two different calls may have met before either rank knew of the other one.
        if has_workers:
            _check_overlap(call, name, call.is_shared)


def call_out_of_step(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Make a callback that each rank runs by itself, and that so cannot make collective calls."""
    call = _own_call() if _CALLS else None
    if not call or call.is_out_of_step:
        return call_unlocked(function, *args, **kwargs)
    call.is_out_of_step = True
    try:
        return call_unlocked(function, *args, **kwargs)
    finally:
        call.is_out_of_step = False


def _own_call() -> _ActiveCall | None:
    return next((call for call in tuple(_CALLS) if call.thread == threading.get_ident()), None)


@contextmanager
def _registered(comm: Comm) -> Iterator[_ActiveCall]:
    with _CALLS_LOCK:
        concurrent = [call for call in _CALLS if call.comm == comm]
        for other in concurrent:
            other.is_shared = True
        lock = concurrent[0].lock if concurrent else threading.Lock()
        call = _ActiveCall(comm, lock, is_late=bool(_CALLS))
        _CALLS.append(call)
    try:
        yield call
    finally:
        with _CALLS_LOCK:
            _CALLS.remove(call)


def _check_overlap(call: _ActiveCall, name: str, has_overlap: bool) -> bool:
    """Raise on all ranks if any sees an overlap, and return whether any is on a worker thread.

    One allreduce of the maximum also gives the range of the hashed names, and thus tells whether
    all ranks are in the same public call.
    """
    code, is_worker = crc32(name.encode()), threading.current_thread() != threading.main_thread()
    flags = np.array([is_worker, has_overlap, code, -code], np.int64)
    with nullcontext() if MPI.Query_thread() == MPI.THREAD_MULTIPLE else locked():
        call.comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
    has_workers, has_overlap, highest, negated_lowest = flags.tolist()
    if has_overlap or (has_workers and highest != -negated_lowest):
        raise RuntimeError(f"calls on several ranks overlap in different threads: {_ADVICE}")
    return bool(has_workers)
