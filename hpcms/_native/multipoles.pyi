from ..arrays import Floats, Indices
from ..geometry.cube_tree import Lattice
from ..kernels import Profile
from ..linalg.multipoles import MultipoleSum
from ..linalg.translations import Translations

def raise_moments(
    lattice: Lattice,
    level: Translations,
    table: Indices,
    points: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    """Add to `out`, of shape (k, m, p), the moments of k cubes of one level."""

class Summation:
    """Borrows its arguments.

    The places are in the lattice's order. `out` has a row for each: m values, or m derivatives for
    each axis.
    """

    def __init__(
        self, terms: MultipoleSum, gradient: bool, places: Floats, out: Floats
    ) -> None: ...
    def descend(self, level: Translations, profile: Profile, radius: float) -> bool:
        """Add what the next level, from 1 on, contributes. Tells whether any pairs are left.

        The profile serves the pairs that are summed term by term. For a gradient it is the slope.
        """
