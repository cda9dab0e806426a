from ..arrays import Floats, Indices
from ..geometry.hierarchy import Hierarchy
from ..linalg.polynomials import Polynomials
from ..samplets.two_scale import TwoScale

def compute_moments(
    hierarchy: Hierarchy,
    two_scale: TwoScale,
    polynomials: Polynomials,
    first: int,
    last: int,
    moments: Floats,
    find_transforms: bool,
) -> None:
    """Compute the moments, and optionally the transforms, of the nodes in [first, last)."""

def analyse(
    hierarchy: Hierarchy,
    two_scale: TwoScale,
    slots: Indices,
    first: int,
    last: int,
    values: Floats,
    outputs: Floats,
) -> None:
    """Apply the fast samplet transform to the nodes in [first, last).

    A node's rows of `outputs` start at its slot.
    """

def synthesise(
    hierarchy: Hierarchy,
    two_scale: TwoScale,
    slots: Indices,
    first: int,
    last: int,
    values: Floats,
    outputs: Floats,
) -> None:
    """Apply the inverse of `analyse`."""
