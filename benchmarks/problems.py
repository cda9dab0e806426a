"""Test functions and point sets."""

import numpy as np

BLOCKS = 4


def franke(points, second_bump=None):
    """Beyond two dimensions, times a cosine of each further coordinate."""
    x, y = 9 * points[:, 0], 9 * points[:, 1]
    bumps = [
        (0.75, (x - 2) ** 2 / 4 + (y - 2) ** 2 / 4),
        (0.75, second_bump(x, y) if second_bump else (x + 1) ** 2 / 49 + (y + 1) / 10),
        (0.5, (x - 7) ** 2 / 4 + (y - 3) ** 2 / 4),
        (-0.2, (x - 4) ** 2 + (y - 7) ** 2),
    ]
    return sum(height * np.exp(-q) for height, q in bumps) * np.cos(3 * points[:, 2:]).prod(axis=1)


def random_points(count, dim, seed, rank=0, ranks=1):
    """A rank's part of one set that is the same for any number of ranks that divides `BLOCKS`."""
    blocks = range(BLOCKS * rank // ranks, BLOCKS * (rank + 1) // ranks)
    generators = (np.random.default_rng([seed, block]) for block in blocks)
    return np.concatenate([generator.random((count // BLOCKS, dim)) for generator in generators])


def square_grid(level):
    axis = np.linspace(0, 1, 2**level + 1)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def surface_points(mesh, count, seed, among=10**7):
    """A random subset, in random order, of a uniform resampling of an OBJ file's surface.

    The surface is scaled to a longest side of 1. Each triangle is cut into k² equal ones, about
    `among` in all, and the resampling has their centroids.
    """
    records = [line.split() for line in mesh.read_text().splitlines() if line[:2] in ("v ", "f ")]
    vertices = np.array([words[1:4] for words in records if words[0] == "v"], float)
    faces = np.array([words[1:4] for words in records if words[0] == "f"], int) - 1
    corners = (vertices[faces] - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).transpose(1, 0, 2)), axis=1)
    cuts = np.rint(np.sqrt(among * areas / areas.sum())).astype(int)
    ends = np.cumsum(cuts**2)
    cells = np.random.default_rng(seed).choice(ends[-1], count, replace=False)
    chosen = np.searchsorted(ends, cells, "right")
    k = cuts[chosen]
    weights = (np.column_stack(np.divmod(ends[chosen] - 1 - cells, k)) + 1 / 3) / k[:, None]
    is_flipped = weights.sum(axis=1) > 1
    weights[is_flipped] = 1 - weights[is_flipped]
    return np.einsum("ik,ikj->ij", np.c_[weights, 1 - weights.sum(axis=1)], corners[chosen])


def bump(points):
    """(23) of Sharon, Sherbu Cohen and Wendland, whose numbers the next fields also carry."""
    return 5 * np.exp(-(points**2).sum(axis=1))


def waves(points):
    """(24)"""
    return np.sin(2 * points[:, 0] + 1) * np.cos(3 * points[:, 1] + 1.5)


def ripples(points):
    """(27)"""
    return np.sin(4 * points[:, 0]) * np.cos(5 * points[:, 1])


def rotations(points):
    """(29), as matrices."""
    from scipy.spatial.transform import Rotation

    x, y = points.T
    angles = [1.2 * np.sin(5 * x) - 0.1, y**2 / 2 - np.sin(3 * x), 1.5 * np.cos(2 * x)]
    return Rotation.from_euler("xyz", np.column_stack(angles)).as_matrix()


def tensors(points):
    """(30)"""
    x, y = points.T
    half = np.tile(5 * np.eye(3), (len(points), 1, 1))
    half[:, 0] += np.column_stack([np.sin(5 * y), y, x * y])
    half[:, 1, 2] = y**2
    half *= ((np.abs(np.cos(2 * y)) + 0.6) * np.exp(-(x**2) - y**2))[:, None, None]
    return half + half.transpose(0, 2, 1) + 2 * np.eye(3)


def sobolev_kernel(hpcms, dim):
    """That of H^(25/16) on a region of this dimension, with the argument r / (2 √dim)."""
    nu = 25 / 16 - dim / 2
    return hpcms.Matern(nu, 2 * np.sqrt(dim * 2 * nu))
