from ..arrays import Floats, Indices
from ..geometry.cube_tree import Lattice
from ..kernels import Profile
from ..linalg.multipoles import MultipoleSum
from ..linalg.translations import M2LOperators

def form_multipoles(
    lattice: Lattice,
    level: M2LOperators,
    table: Indices,
    points: Floats,
    weights: Floats,
    out: Floats,
) -> None:
    """Add the multipole moments of k cubes of one level to `out`, of shape (k, m, p) (P2M)."""

class DownwardPass:
    """The M2L, L2P and P2P stages for one set of targets. It borrows its arguments.

    The targets are in Morton order. `out` has a row for each, with m values, or with m derivatives
    for each axis.
    """

    def __init__(
        self, terms: MultipoleSum, gradient: bool, target_points: Floats, out: Floats
    ) -> None: ...
    def descend(self, level: M2LOperators, profile: Profile, radius: float) -> bool:
        """Add the contribution of the next level, from 1 on, and return whether any pairs are left.

        The profile serves P2P. For gradients it is the kernel's radial derivative.
        """
