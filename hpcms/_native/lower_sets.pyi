from collections.abc import Sequence

from ..arrays import Floats, Indices

class LowerSet:
    """A downward closed set of multi-indices, which starts with the zero index as member 0.

    Sizes and decays are logarithms. A prediction is the mean, over an index's parents, of the
    parent's size plus `decays[axis, level]`. Beyond the width of `decays` it is −∞.
    """

    def __init__(self, dim: int) -> None: ...
    def __len__(self) -> int: ...
    def add(self, parent: int, axis: int) -> bool:
        """Add the index one level above a member, and return whether it was admissible and new."""

    def raise_to_predictions(self, sizes: Floats, decays: Floats, slack: Floats) -> None:
        """Raise the sizes of the first members to their predictions less `slack`, in place."""

    def grow(self, count: int, sizes: Floats, decays: Floats, level_cost: float) -> Floats:
        """Add up to `count` of the best admissible indices, and return the sizes of all members.

        The best has the largest prediction, less `level_cost` for each of its levels.
        """

    def repair(
        self, failed: Indices, count: int, sizes: Floats, decays: Floats, worth: float
    ) -> Floats:
        """Add up to `count` indices above the `failed` members, and return the sizes of all.

        Those members ascend. `worth` is the size of the term that a point would gain elsewhere.
        """

    def edges(self, first: int) -> Indices:
        """Return the edges from member `first` on, with a row for each array of `IndexSet`."""

    def columns(
        self, members: Indices, stop: int, matrices: Sequence[Floats]
    ) -> tuple[Floats, Indices, Indices]:
        """Return some columns of a Kronecker product of unit lower triangular matrices, as CSC."""

def transform(
    operation: int,
    matrices: Sequence[Floats],
    axes: Indices,
    starts: Indices,
    members: Indices,
    values: Floats,
) -> None:
    """Apply the matrix of each grid line's axis to the rows of its members, in place."""

def spread_down(members: Indices, parents: Indices, sizes: Floats) -> None:
    """Raise each size to the largest above it, in place. The edges are sorted by member."""
