from ..arrays import Floats, Indices
from ..kernels import Profile

def solve(
    profile: Profile,
    targets: Floats,
    own_ridge: Floats,
    points: Floats,
    ridge: Floats,
    starts: Indices,
    members: Indices,
    shifts: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """For each target, with A the matrix of its members and then itself: L⁻ᵀ e, where A = L Lᵀ.

    Given any shifts, it is Σ weights (A + shifts)⁻¹ e instead. All stand in one flat array. Also
    returns what had to be added to each diagonal, to make A definite.
    """
