"""Refusing calls on several ranks that overlap in time.

Each rank's threads win the lock in an order of their own, so such calls would meet the wrong
partners or none. Every call therefore begins with one reduction, in which the ranks agree whether
to go on. Their counts of reductions match whatever the order, so that all ranks raise the error.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from zlib import crc32

import numpy as np
from mpi4py import MPI

from .collective import Comm
from .locking import holds_lock, locked

_ADVICE = "make such calls one after the other, or pass comm=MPI.COMM_SELF"


@dataclass(eq=False)
class _Call:
    comm: Comm
    lock: threading.Lock  # shared by the calls on one communicator
    is_late: bool  # whether it began while another was under way
    is_shared: bool = False  # whether another has come for the same communicator
    is_out_of_step: bool = False
    thread: int = field(default_factory=threading.get_ident)


_CALLS: list[_Call] = []
_CALLS_LOCK = threading.Lock()


@contextmanager
def without_overlap(comm: Comm, name: str) -> Iterator[None]:
    """Around the public call of that name, outside the process's lock. Collective."""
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
        has_workers = _agree(call, name, call.is_late)
        yield
        # Two different calls may have met before either rank knew of the other one.
        if has_workers:
            _agree(call, name, call.is_shared)


@contextmanager
def out_of_step() -> Iterator[None]:
    """Around the caller's code, where the ranks of the current call run it independently."""
    call = _own_call()
    if not call or call.is_out_of_step:
        yield
        return
    call.is_out_of_step = True
    try:
        yield
    finally:
        call.is_out_of_step = False


def _own_call() -> _Call | None:
    return next((call for call in tuple(_CALLS) if call.thread == threading.get_ident()), None)


@contextmanager
def _registered(comm: Comm) -> Iterator[_Call]:
    with _CALLS_LOCK:
        rivals = [call for call in _CALLS if call.comm == comm]
        for rival in rivals:
            rival.is_shared = True
        call = _Call(comm, rivals[0].lock if rivals else threading.Lock(), is_late=bool(_CALLS))
        _CALLS.append(call)
    try:
        yield call
    finally:
        with _CALLS_LOCK:
            _CALLS.remove(call)


def _agree(call: _Call, name: str, has_overlap: bool) -> bool:
    """Returns whether any rank calls from another thread than its main one."""
    code, is_worker = crc32(name.encode()), threading.current_thread() != threading.main_thread()
    flags = np.array([is_worker, has_overlap, code, -code], np.int64)
    with nullcontext() if MPI.Query_thread() == MPI.THREAD_MULTIPLE else locked():
        call.comm.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
    has_workers, has_overlap, highest, negated_lowest = flags.tolist()
    if has_overlap or (has_workers and highest != -negated_lowest):
        raise RuntimeError(f"calls on several ranks overlap in different threads: {_ADVICE}")
    return bool(has_workers)
