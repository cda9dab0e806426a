"""Integrals of a kernel's translates over a box, by graded Gauss-Legendre rules on pyramids."""

from itertools import product

import numpy as np

from ...arrays import Floats
from ...kernels import Kernel, Profile

MAX_DIMENSION = 3  # the rule has nodes^d points for each pyramid, which soon becomes too costly

_NODES = (96, 48, 24)  # Gauss nodes along each axis, by dimension: they trade digits against time
_GRADING = 3  # nodes at t³ crowd towards the centre, where the kernel is not smooth
_VALUES_AT_ONCE = 2**20  # this bounds each temporary array to about 8 MiB


def box_integrals(kernel: Kernel, centres: Floats, box: Floats) -> Floats:
    """Return ∫ φ(|x - c|) dx over the box for each centre c.

    The box is written as a signed sum of boxes that have a corner at c.
    """
    dim = centres.shape[1]
    reach = kernel._radius(dim, 1e-17)  # beyond it the kernel is below the rounding error
    spans = np.stack([centres - box[0], box[1] - centres])
    sides = np.stack([spans[choice, :, range(dim)].T for choice in product((0, 1), repeat=dim)])
    shapes = np.sort(np.minimum(np.abs(sides), reach), axis=-1).reshape(-1, dim)
    shapes, inverse = np.unique(shapes, axis=0, return_inverse=True)  # few, on a regular grid
    pieces = np.array_split(shapes, 1 + len(shapes) * _NODES[dim - 1] ** dim // _VALUES_AT_ONCE)
    integrals = np.concatenate([_from_corner(kernel._profile(dim), reach, p) for p in pieces])
    return (integrals[inverse].reshape(sides.shape[:2]) * np.sign(sides).prod(axis=-1)).sum(axis=0)


def _from_corner(profile: Profile, reach: float, sides: Floats) -> Floats:
    """Integrate over boxes with these sides, with the kernel's centre at a corner.

    A Duffy transformation treats each far face as the base of a pyramid with its apex at the
    centre. The kernel's singularity then lies at one end of each ray.
    """
    dim = sides.shape[1]
    roots, weights = np.polynomial.legendre.leggauss(_NODES[dim - 1])
    nodes = (roots + 1) / 2
    # On a face the nodes crowd less than along a ray: there the kink is rounded off.
    along, along_weights = nodes**_GRADING, _GRADING / 2 * nodes ** (_GRADING - 1) * weights
    across = np.array(list(product(nodes**2, repeat=dim - 1)))
    across_weights = np.prod(np.array(list(product(nodes * weights, repeat=dim - 1))), axis=1)
    total = np.zeros(len(sides))
    for axis in range(dim):
        lengths = np.sqrt(sides**2 @ np.insert(across, axis, 1.0, axis=1).T ** 2)
        ends = reach / np.maximum(lengths, reach)
        rays = profile((lengths * ends)[..., None] * along) @ (along_weights * along ** (dim - 1))
        total += (rays * ends**dim) @ across_weights
    return total * sides.prod(axis=1)
