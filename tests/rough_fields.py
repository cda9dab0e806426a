"""Gaussian random fields on sites with gaps, and their best predictions, by SciPy alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cholesky
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def matern(nu, points):
    x = np.geomspace(1e-9, 1e2, 20_000)  # a table, since the Bessel function is slow
    table = 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
    scaled = np.maximum(cdist(points, points) * np.sqrt(2 * nu) / 0.25, x[0])
    return CubicSpline(np.log(x), table)(np.log(scaled))


def brownian(hurst, points):
    """A fractional Brownian field that is zero at a point outside the unit square."""
    from_origin = np.linalg.norm(points + 1, axis=1) ** (2 * hurst)
    return (from_origin[:, None] + from_origin - cdist(points, points) ** (2 * hurst)) / 2


COVARIANCES = {
    "Brownian 0.25": partial(brownian, 0.25),
    "Matérn 0.5": partial(matern, 0.5),
    "Brownian 0.75": partial(brownian, 0.75),
    "Matérn 1": partial(matern, 1.0),
    "Matérn 1.5": partial(matern, 1.5),
}


def scattered(random, count):
    return random.random((count, 2)), random.random((count // 2, 2))


def tracks(random, count):
    """Winding lines, and a third as many across them."""
    lines, along = random.integers(16, size=count), random.random(count)
    offsets = np.r_[np.linspace(0, 1, 12), np.linspace(0.1, 0.9, 4)][lines]
    phases = random.uniform(0, 7, 16)[lines]
    points = np.c_[along, offsets + 0.03 * np.sin(9 * along + phases)]
    return np.where(lines[:, None] < 12, points, points[:, ::-1]), random.random((count // 2, 2))


def clusters(random, count):
    centres, widths = random.random((80, 2)), 0.01 * 4 ** random.random((80, 1))
    which = random.integers(80, size=count)
    points = centres[which] + widths[which] * random.normal(size=(count, 2))
    return points, random.uniform(0.05, 0.95, (count // 2, 2))


def holes(random, count):
    """The queries lie in round holes, which are about six spacings wide at 2,000 sites."""
    points = random.random((8 * count, 2))
    is_hidden = KDTree(random.uniform(0.1, 0.9, (20, 2))).query(points)[0] < 0.06
    return points[~is_hidden][:count], points[is_hidden][: count // 2]


LAYOUTS = {layout.__name__: layout for layout in (scattered, tracks, clusters, holes)}


@dataclass
class Draw:
    """The sites and their values; the queries, the field there, and its conditional mean."""

    points: np.ndarray
    values: np.ndarray
    queries: np.ndarray
    truth: np.ndarray
    kriged: np.ndarray

    def error(self, found):
        """The RMS error over that of kriging with the true covariance, which is the best."""
        return np.linalg.norm(found - self.truth) / np.linalg.norm(self.kriged - self.truth)


def draw(covariance, layout, seed, count=2000, noise=0.0):
    """`noise` is the standard deviation of independent errors in the values."""
    random = np.random.default_rng(seed)
    points, queries = LAYOUTS[layout](random, count)
    matrix = COVARIANCES[covariance](np.r_[points, queries])
    matrix += np.diag(np.r_[np.full(len(points), noise**2), np.zeros(len(queries))] + 1e-11)
    factor, normal = cholesky(matrix, lower=True), random.normal(size=len(matrix))
    values, truth = np.split(factor @ normal, [len(points)])
    return Draw(points, values, queries, truth, factor[count:, :count] @ normal[:count])
