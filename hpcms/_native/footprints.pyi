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
    """Return the coefficients of each target's local basis function, and each system's jitter.

    Let A = L Lᵀ be the kernel matrix of the target's members and then the target itself, with the
    nugget (`ridge`, `own_ridge`) on its diagonal, and let e be the last unit vector. The
    coefficients are L⁻ᵀ e or, if there are shifts, Σ weights (A + shifts)⁻¹ e, all in one flat
    array. The jitter is what had to be added to the diagonal to make A positive definite.
    """

def krige(
    profile: Profile,
    targets: Floats,
    points: Floats,
    ridge: Floats,
    table: Floats,
    starts: Indices,
    members: Indices,
) -> tuple[Floats, Floats]:
    """Predict each column of `table` at each target from its members, by simple kriging.

    `ridge` and `table` have a row for each of the `points`. Return the predictions, and the
    variances of the noise-free process at the targets, given their members.
    """
