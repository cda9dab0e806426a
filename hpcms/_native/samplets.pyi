from ..arrays import Floats, Indices
from ..geometry.hierarchy import Hierarchy, Ragged
from ..linalg.polynomials import Polynomials
from ..samplets.two_scale import TwoScale

def pass_moments(
    hierarchy: Hierarchy,
    two_scale: TwoScale,
    polynomials: Polynomials,
    weights: Ragged | None,
    roots: Indices,
    places: Indices,
    known: Floats,
) -> Floats:
    """Fill in the weights of some subtrees, or else their transforms. Return the roots' moments.

    The pass stops at each node i with `places[i] >= 0`, whose moments are `known[places[i]]`, of
    shape (polynomials, scaling functions).
    """

def magnitude_histogram(values: Floats) -> tuple[Floats, Floats]:
    """Return a histogram of magnitudes: each bin's lower bound, and its sum of squares."""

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

def allow_vectors(size: int) -> None:
    """Use vectors of at most 16, 32 or 64 bytes, so that tests reach older processors' loops."""
