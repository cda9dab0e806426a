"""What this process has sent to other ranks, and how long it has waited for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter


@dataclass
class Traffic:
    sent: float = 0.0  # bytes
    waited: float = 0.0  # seconds


TOTAL = Traffic()


@contextmanager
def sending(size: float) -> Iterator[None]:
    """Around a call of MPI in which this rank sends that many bytes."""
    start = perf_counter()
    yield
    TOTAL.sent += size
    TOTAL.waited += perf_counter() - start
