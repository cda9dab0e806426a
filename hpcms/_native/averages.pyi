from ..arrays import Floats
from ..manifolds.stencils import Stencils

def weigh(
    stencils: Stencils,
    targets: Floats,
    points: Floats,
    degree: int,
    growth: float,
    full_weight: float,
    flatness: float,
    reach: float,
    support: float,
    radial: Floats,
) -> tuple[Floats, Floats, int]:
    """Turn kernel values into the weights of moving least squares, in place.

    Returns each row's share; the (d, entries) derivatives of share times weight, if the kernel's
    `radial` derivatives are not empty; and how many rows fell to a lower degree.
    """

def add_quotients(sums: Floats, full_weight: float, out: Floats) -> None:
    """Add each row's share of its first columns over its last, which is the sum of the weights."""

def weighted_sums(stencils: Stencils, values: Floats) -> Floats: ...
def means_on_sphere(
    stencils: Stencils, points: Floats, is_projective: bool, most_steps: int, tolerance: float
) -> tuple[Floats, int, int]:
    """The Karcher means, the steps of the slowest, and how many have not converged."""

def carried_on_sphere(stencils: Stencils, bases: Floats, pairs: Floats) -> Floats:
    """For each entry, the second half of its pair, turned as takes the first to the row's base."""

def quaternion_products(a: Floats, b: Floats) -> Floats: ...
def matrix_functions(function: int, matrices: Floats) -> Floats:
    """Of symmetric matrices, each flattened to a row."""

def matrix_products(a: Floats, b: Floats, transposes: bool = False) -> Floats:
    """a b, or a bᵀ, of square matrices that are flattened to rows."""

def weighted_logarithms(
    stencils: Stencils, factors: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """Each row's weighted sum of log(factor point factorᵀ), and a bound on the Hessian."""
