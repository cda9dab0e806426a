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

    Return each row's share; the (d, entries) derivatives of share times weight, if the kernel's
    `radial` derivatives are not empty; and the number of rows that fell to a lower degree.
    """

def add_shepard_quotients(sums: Floats, full_weight: float, out: Floats) -> None:
    """Add Shepard's quotients: each row's first columns over its last, times the row's share."""

def weighted_sums(stencils: Stencils, values: Floats) -> Floats: ...
def means_on_sphere(
    stencils: Stencils, points: Floats, is_projective: bool, most_steps: int, tolerance: float
) -> tuple[Floats, int, int]:
    """Return the Karcher means, the most steps that any took, and how many did not converge."""

def parallel_transport(stencils: Stencils, bases: Floats, pairs: Floats) -> Floats:
    """Return each entry's point, rotated as the base of its pair is rotated to the row's base."""

def quaternion_products(a: Floats, b: Floats) -> Floats: ...
def matrix_functions(function: int, matrices: Floats) -> Floats:
    """Return a function of symmetric matrices, each of which is flattened to a row."""

def matrix_products(a: Floats, b: Floats, transposes: bool = False) -> Floats:
    """Return a b, or a bᵀ, for square matrices that are flattened to rows."""

def weighted_logarithms(
    stencils: Stencils, factors: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """Return each row's weighted sum of log(factor point factorᵀ), and a bound on its Hessian."""
