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


def surface_points(mesh, count, seed):
    """Uniform on the triangles of an OBJ file, which is scaled to a longest side of 1."""
    records = [line.split() for line in mesh.read_text().splitlines() if line[:2] in ("v ", "f ")]
    vertices = np.array([words[1:4] for words in records if words[0] == "v"], float)
    faces = np.array([words[1:4] for words in records if words[0] == "f"], int) - 1
    corners = (vertices[faces] - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).transpose(1, 0, 2)), axis=1)
    random = np.random.default_rng(seed)
    chosen = random.choice(len(areas), count, p=areas / areas.sum())
    return np.einsum("ik,ikj->ij", random.dirichlet(np.ones(3), count), corners[chosen])
