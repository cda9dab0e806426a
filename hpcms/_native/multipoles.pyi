from ..arrays import Floats
from ..geometry import BoxTree
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import Hierarchy, Ragged
from ..kernels import Profile
from ..linalg.polynomials import Polynomials

def raise_moments(
    hierarchy: Hierarchy,
    polynomials: Polynomials,
    coefficients: Floats,
    first: int,
    last: int,
    moments: Floats,
) -> None:
    """Fill in the (k, p, m) moments, zero so far, of the nodes from `first` to before `last`."""

class Summation:
    """Borrows its arguments. With `gradient`, the profile is the kernel's slope."""

    def __init__(
        self,
        targets: BoxTree,
        sources: EssentialTree,
        weights: Ragged,
        polynomials: Polynomials,
        profile: Profile,
        admissibility: float,
        gradient: bool,
    ) -> None: ...
    def add_to(self, out: Floats) -> None:
        """`out` has a row for each target: m values, or m derivatives for each axis."""
