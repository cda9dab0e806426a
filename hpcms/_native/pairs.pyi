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
) -> tuple[Array, Floats]:
    """Fill `starts`, and return the columns, of its type, and the values of the sparse rows."""

def count_pairs(targets: BoxTree, sources: BoxTree, radius: float) -> int: ...
def smallest_distance(targets: BoxTree, sources: BoxTree, bound: float) -> float:
    """The least distance, if below `bound`, from a target i to a source other than source i."""

def choose_independent(starts: Array, neighbours: Array, priorities: Array, states: Array) -> int:
    """Decide, lowest priority first, the vertices that have rows. Returns how many must wait."""
