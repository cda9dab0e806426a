"""Smooth fields on domains, which every program of a comparison samples alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_WAVES = 6
RING, TUBE = 0.35, 0.12  # the radii of a torus


def long_waves(points: np.ndarray) -> np.ndarray:
    """In space, times cos 3z."""
    x, y = points[:, 0], points[:, 1]
    in_plane = np.cos(5 * x * y) * np.exp(-3 * (x - 0.4) ** 2) + 0.3 * np.sin(9 * y)
    return in_plane * np.cos(3 * points[:, 2:]).prod(axis=1)


def seeded_waves(points: np.ndarray) -> np.ndarray:
    """Twelve plane waves of equal height in random directions, up to `MOST_WAVES` a unit length."""
    random, values = np.random.default_rng(2), np.zeros(len(points))
    for waves in np.linspace(0.5, MOST_WAVES, 12):
        direction = random.standard_normal(points.shape[1])
        along = points @ direction / np.linalg.norm(direction)
        values += np.cos(2 * np.pi * (waves * along + random.random()))
    return values


def oscillatory(points: np.ndarray) -> np.ndarray:
    """Genz's oscillatory function, in which each variable matters less than the one before."""
    weights = 1 / np.arange(1, points.shape[1] + 1)
    return np.cos(1 + points @ (6 * weights / weights.sum()))


def product_peak(points: np.ndarray) -> np.ndarray:
    """Genz's product peak, in which all variables matter alike."""
    centre = np.linspace(0.3, 0.7, points.shape[1])
    return 1 / (1 + (points - centre) ** 2).prod(axis=1)


def friedman(points: np.ndarray) -> np.ndarray:
    """Friedman's function of five variables."""
    a, b, c, d, e = points.T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def in_box(points: np.ndarray) -> np.ndarray:
    return np.ones(len(points), bool)


def in_l_shape(points: np.ndarray) -> np.ndarray:
    """The unit square without its upper right quarter, and with three round holes."""
    is_inside = (points < 0.5).any(axis=1)
    for centre, radius in ((0.25, 0.75), 0.12), ((0.25, 0.27), 0.07), ((0.72, 0.24), 0.15):
        is_inside &= np.linalg.norm(points - centre, axis=1) > radius
    return is_inside


def in_drilled_block(points: np.ndarray) -> np.ndarray:
    """The unit cube without one octant (Fichera's corner), with a bore and a round cavity."""
    return (
        (points < 0.5).any(axis=1)
        & (np.linalg.norm(points[:, :2] - (0.27, 0.27), axis=1) > 0.15)
        & (np.linalg.norm(points - (0.72, 0.7, 0.25), axis=1) > 0.17)
    )


class Problem(NamedTuple):
    dim: int
    field: Callable[[np.ndarray], np.ndarray]
    contains: Callable[[np.ndarray], np.ndarray] = in_box

    def sites(self, count: int) -> np.ndarray:
        return self._uniform_points(count, seed=0)

    def queries(self, count: int) -> np.ndarray:
        return self._uniform_points(count, seed=1)

    def spacing(self, count: int) -> float:
        """The side of a cube that holds one of `count` sites, on average."""
        volume = self.contains(np.random.default_rng(0).random((10_000, self.dim))).mean()
        return float(volume / count) ** (1 / self.dim)

    def _uniform_points(self, count: int, seed: int) -> np.ndarray:
        random, points, filled = np.random.default_rng(seed), np.empty((count, self.dim)), 0
        while filled < count:
            drawn = random.random((count - filled, self.dim))
            kept = drawn[self.contains(drawn)]
            points[filled : filled + len(kept)] = kept
            filled += len(kept)
        return points


class Surface(NamedTuple):
    """A torus whose tube swells and narrows. The queries lie up to `gap` spacings off it."""

    field: Callable[[np.ndarray], np.ndarray]
    gap: float = 0
    dim: int = 3

    def sites(self, count: int) -> np.ndarray:
        return self._points(count, seed=0, gap=0)

    def queries(self, count: int) -> np.ndarray:
        return self._points(count, seed=1, gap=self.gap * self.spacing(count))

    def spacing(self, count: int) -> float:
        return (4 * np.pi**2 * RING * TUBE / count) ** 0.5

    def _points(self, count: int, seed: int, gap: float) -> np.ndarray:
        along, around, off = np.random.default_rng(seed).uniform(-1, 1, (3, count))
        along, around = np.pi * along, np.pi * around
        tube = TUBE * (1 + 0.2 * np.cos(3 * along)) + gap * off
        radius = RING + tube * np.cos(around)
        x, y, z = radius * np.cos(along), radius * np.sin(along), tube * np.sin(around)
        return 0.5 + np.column_stack([x, y, z])


PROBLEMS: dict[str, Problem | Surface] = {
    "square": Problem(2, long_waves),
    "cube": Problem(3, long_waves),
    "L-shape": Problem(2, seeded_waves, in_l_shape),
    "drilled block": Problem(3, seeded_waves, in_drilled_block),
    "torus": Surface(seeded_waves),
    "torus with a gap": Surface(seeded_waves, gap=0.01),
    "Friedman": Problem(5, friedman),
    "product peak": Problem(8, product_peak),
    "oscillatory": Problem(12, oscillatory),
}
