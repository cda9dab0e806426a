"""Counters of the bytes that this process has sent, and of its time in communication."""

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
def counted_traffic(size: float) -> Iterator[None]:
    """Count an MPI call in which this rank sends `size` bytes, and the time that it takes."""
    start = perf_counter()
    yield
    TOTAL.sent += size
    TOTAL.waited += perf_counter() - start
