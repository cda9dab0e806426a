from enum import IntEnum

from ..arrays import Array, Floats
from ..geometry import BoxTree
from ..kernels import Profile

class State(IntEnum):
    UNDECIDED = 0
    CHOSEN = 1
    REJECTED = 2

def fill_rows(
    targets: BoxTree,
    sources: BoxTree,
    radius: float,
    profile: Profile | None,
    expected: int,
    is_lower: bool,
    starts: Array,
    has_values: bool = True,
) -> tuple[Array, Floats]:
    """Fill `starts`, and return the columns (of the same type) and values of a CSR matrix."""

def count_pairs(targets: BoxTree, sources: BoxTree, radius: float) -> int: ...
def smallest_distance(targets: BoxTree, sources: BoxTree, bound: float) -> float:
    """Return the least distance from a target i to a source other than i, or at most `bound`."""

def choose_independent(starts: Array, neighbours: Array, priorities: Array, states: Array) -> int:
    """Extend a greedy independent set, lowest priority first, to the vertices that have rows.

    Return the number of vertices that remain undecided, since they wait for other ranks.
    """
