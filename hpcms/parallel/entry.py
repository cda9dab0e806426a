"""Decorators that make the public calls safe to use from threads and after `MPI.Finalize`."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

from mpi4py import MPI

from .._native.wrappers import wrapped
from .collective import Comm, require_mpi
from .locking import call_unlocked, locked
from .overlap import call_out_of_step, without_overlap
from .runtime import world

Decorated = TypeVar("Decorated", bound=Callable[..., Any])
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def local_call(function: Decorated) -> Decorated:
    """Make a function hold the process-wide lock, and raise an error once MPI is finalised."""
    return _guarded(function, is_collective=False)


def collective_call(function: Decorated) -> Decorated:
    """Guard a collective function as `local_call` does, and also with `without_overlap`.

    The communicator is the argument `comm`, or else the `comm` attribute of the first argument that
    has one, or else `COMM_WORLD`. The lock is released while the caller's own code runs: a callable
    argument named `f`, or an iterator named `levels`.
    """
    return _guarded(function, is_collective=True)


def _guarded(function: Decorated, is_collective: bool) -> Decorated:
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    is_plain = {"comm", "f", "levels"}.isdisjoint(parameter.name for parameter in parameters)

    @contextmanager
    def guard(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Iterator[Arguments]:
        require_mpi()
        comm = _comm_in(dict(zip(names, args, strict=False)) | kwargs) if is_collective else None
        with without_overlap(comm, function.__name__) if comm else nullcontext(), locked():
            positional = (*map(_unlocked_if_callback, names, args), *args[len(names) :])
            keywords = {name: _unlocked_if_callback(name, value) for name, value in kwargs.items()}
            yield positional, keywords

    def context(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Return the guard, or for a method of a model on one rank the far cheaper lock."""
        require_mpi()
        comm = getattr(args[0], "comm", None) if is_plain and args else None
        is_alone = isinstance(comm, MPI.Intracomm) and comm.size == 1
        return locked((args, kwargs)) if is_alone else guard(args, kwargs)

    return cast(Decorated, update_wrapper(wrapped(function, context), function))


def _comm_in(arguments: dict[str, Any]) -> Comm | None:
    """Return the call's communicator, or None for an invalid `comm`, which the call reports."""
    if (comm := arguments.get("comm")) is not None:
        return comm if isinstance(comm, MPI.Intracomm) else None
    held = (getattr(value, "comm", None) for value in arguments.values())
    return next((comm for comm in held if isinstance(comm, MPI.Intracomm)), world())


def _unlocked_if_callback(name: str, value: Any) -> Any:
    """Return the argument, wrapped to run without the lock if it is the caller's own code."""
    if name == "f" and callable(value):
        return partial(call_out_of_step, value)
    if name == "levels" and isinstance(value, Iterator):
        return _drained_unlocked(value)
    return value


def _drained_unlocked(iterator: Iterator[Any]) -> Iterator[Any]:
    yield from call_unlocked(list, iterator)
