from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

_Arguments: TypeAlias = tuple[tuple[Any, ...], dict[str, Any]]

def wrapped(
    function: Callable[..., Any],
    context: Callable[[tuple[Any, ...], dict[str, Any]], AbstractContextManager[_Arguments]],
) -> Callable[..., Any]:
    """Wrap a function in a context that receives its arguments and yields the ones to use."""
