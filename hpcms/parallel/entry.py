"""Decorators for the public calls, which make them safe in threads and after the end of MPI."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import update_wrapper
from typing import Any, TypeVar, cast

from mpi4py import MPI

from .._native.wrappers import wrapped
from .collective import Comm, require_mpi
from .locking import locked, unlocked
from .overlap import out_of_step, without_overlap
from .runtime import world

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def local_call(function: Function) -> Function:
    """The function holds the process's lock, and raises an error once MPI has ended."""
    return _guarded(function, is_collective=False)


def collective_call(function: Function) -> Function:
    """As `local_call`, for a function that all ranks always call. See also `without_overlap`.

    The ranks are those of the argument `comm`, or else those of the first argument that has such
    an attribute, or else all. A function `f` and an iterator of `levels` run without the lock.
    """
    return _guarded(function, is_collective=True)


def _guarded(function: Function, is_collective: bool) -> Function:
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]

    @contextmanager
    def guard(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Iterator[Arguments]:
        require_mpi()
        comm = _comm_in(dict(zip(names, args, strict=False)) | kwargs) if is_collective else None
        with without_overlap(comm, function.__name__) if comm else nullcontext(), locked():
            yield (
                (*map(_passed, names, args), *args[len(names) :]),
                {name: _passed(name, value) for name, value in kwargs.items()},
            )

    return cast(Function, update_wrapper(wrapped(function, guard), function))


def _comm_in(arguments: dict[str, Any]) -> Comm | None:
    """None if the argument is no communicator, which the function itself reports."""
    if (comm := arguments.get("comm")) is not None:
        return comm if isinstance(comm, MPI.Intracomm) else None
    held = (getattr(value, "comm", None) for value in arguments.values())
    return next((comm for comm in held if isinstance(comm, MPI.Intracomm)), world())


def _passed(name: str, value: Any) -> Any:
    if name == "f" and callable(value):
        return _called_unlocked(value)
    if name == "levels" and isinstance(value, Iterator):
        return _drained_unlocked(value)
    return value


def _called_unlocked(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        with out_of_step(), unlocked():
            return function(*args, **kwargs)

    return call


def _drained_unlocked(iterator: Iterator[Any]) -> Iterator[Any]:
    with unlocked():
        items = list(iterator)
    yield from items
