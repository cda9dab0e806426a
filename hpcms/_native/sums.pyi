from ..arrays import Floats
from ..geometry import BoxTree
from ..kernels import Profile

TABLE_TERMS: int
TABLE_BITS: int

def vector_instructions() -> str: ...
def evaluate(profile: Profile, distances2: Floats) -> None:
    """Turn squared distances into the profile's values, in place."""

def matrix(profile: Profile, points: Floats, columns: Floats) -> Floats:
    """Return the (n, k) values between (n, d) points and the k points of a (d, k) array."""

def add_values(
    targets: BoxTree, sources: BoxTree, profile: Profile, coefficients: Floats, out: Floats
) -> None:
    """Add the sums with (sources, m) coefficients to the (targets, m) array `out`."""

def add_gradients(
    targets: BoxTree, sources: BoxTree, slope: Profile, coefficients: Floats, out: Floats
) -> None:
    """Add the gradients of the sums to the (targets, d, m) array `out`."""
