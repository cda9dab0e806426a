"""Test functions and point sets."""

import numpy as np

BLOCKS = 4


def franke(points):
    """Beyond two dimensions, times a cosine of each further coordinate."""
    x, y = 9 * points[:, 0], 9 * points[:, 1]
    bumps = [
        (0.75, (x - 2) ** 2 / 4 + (y - 2) ** 2 / 4),
        (0.75, (x + 1) ** 2 / 49 + (y + 1) / 10),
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
