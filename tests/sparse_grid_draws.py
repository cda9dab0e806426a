"""A seeded family of sparse-grid problems, from well suited to hopeless."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hpcms import Factor, Gaussian, Matern, SparseGridInterpolator, Wendland

# Each takes points u in the unit cube, rates a, a centre c and a phase. The first five are Genz's.
FUNCTIONS = {
    "wave": lambda u, a, c, phase: np.cos(phase + 2 * u @ a),
    "product peak": lambda u, a, c, phase: 1 / (1 + (1.5 * a * (u - c)) ** 2).prod(axis=1),
    "corner peak": lambda u, a, c, phase: (1 + u @ a / 3) ** -3.0,
    "bell": lambda u, a, c, phase: np.exp(-((a * (u - c)) ** 2).sum(axis=1)),
    "kinks": lambda u, a, c, phase: np.exp(-np.abs(u - c) @ a),
    "additive": lambda u, a, c, phase: np.sin(3 * u + phase) @ a,
    "couplings": lambda u, a, c, phase: ((u - 0.5) * np.roll(u - 0.5, 1, axis=1)) @ a,
    "offset": lambda u, a, c, phase: 10 + np.sin(phase + u @ a),
    "distance": lambda u, a, c, phase: np.sqrt(0.05 + (u - c) ** 2 @ a),
}


@dataclass
class Draw:
    """A problem, with queries that are spread evenly over its domain."""

    factors: list
    level: Fraction
    weights: list | None
    name: str
    function: object
    queries: np.ndarray

    def model(self, fewer_levels=0, **settings):
        level = self.level - fewer_levels
        return SparseGridInterpolator(self.factors, level, weights=self.weights, **settings)

    def error_of(self, values):
        exact = self.function(self.queries)
        return rms(values - exact) / rms(exact)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def draw(seed, most_points=30_000, queries=1000, widths=(0.2, 12)):
    """Draw a problem whose length scales lie between the `widths`, in units of a factor's side."""
    random = np.random.default_rng(seed)

    def log_uniform(low, high, size=None):
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    count = random.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 10])
    kind, width = random.integers(7), log_uniform(*widths)
    has_boundary = count <= 5 and random.random() < 0.4
    factors, lows, sides = [], [], []
    for _ in range(count):
        dim, side = 1 + (count <= 3 and random.random() < 0.3), log_uniform(1e-2, 1e3)
        low, scale = side * random.normal(size=dim), side * width * log_uniform(0.8, 1.25)
        kernel = [
            *(Matern(nu, scale) for nu in (0.5, 17 / 16, 1.5, 2.5)),
            *(Wendland(k, 2 * scale) for k in (1, 2)),
            Gaussian(scale / 3),
        ][kind]
        if dim == 2 and random.random() < 0.5:
            factors.append(Factor.from_cloud(low + side * random.random((3000, 2)), kernel))
        else:
            factors.append(Factor.dyadic(kernel, np.c_[low, low + side], boundary=has_boundary))
        lows, sides = [*lows, *low], sides + [side] * dim
    dim = len(sides)
    rates = np.arange(1.0, dim + 1) ** -random.choice([0, 1, 2]) * log_uniform(0.7, 1.4, dim)
    rates *= log_uniform(0.7, 3) / np.linalg.norm(rates)
    weights = None
    if random.random() < 0.35:
        weights = [Fraction(int(k), 6) for k in np.sort(random.integers(3, 7, count))]
    name = random.choice(list(FUNCTIONS))
    centre, phase = random.uniform(0.2, 0.8, dim), random.uniform(0, 2 * np.pi)

    def function(x):
        return FUNCTIONS[name]((x - lows) / sides, rates, centre, phase)

    x = lows + sides * random.random((queries, dim))
    found = Draw(factors, Fraction(int(random.integers(2, 9))), weights, name, function, x)
    while found.level > 1 and not _is_small(found, most_points):
        found.level -= 1
    return found


def narrow_draw(seed, most_points=20_000, queries=1000, ratios=(1e-6, 3)):
    """Draw a problem in which some factors have a length scale of `ratios` times their spacing.

    The other factors suit the function. The second result lists the narrow ones, counted from 1.
    """
    random = np.random.default_rng(seed)
    count, level = random.choice([1, 2, 2, 2, 3, 4]), int(random.integers(1, 10))
    is_narrow = (random.random(count) < 0.25) | (np.arange(count) == random.integers(count))
    kinds = random.choice(["dyadic", "dyadic", "listed", "cloud"], count)
    dims = 1 + (random.random(count) < 0.25)
    sides = 10 ** random.uniform(-3, 5, count)
    lows, (has_boundary, has_bounds) = sides * random.normal(size=count), random.random(2) < 0.5
    family, ratio = random.integers(5), np.exp(random.uniform(*np.log(ratios)))
    weights = list(random.choice([1, 0.75], count)) if random.random() < 0.3 else None

    def factor(axis, depth, scale):
        kernels = [*(Matern(nu, scale) for nu in (0.5, 1.5, 2.5)), Wendland(1, 2 * scale)]
        kernel, low, side = [*kernels, Gaussian(scale / 2)][family], lows[axis], sides[axis]
        box = [(low, low + side)] * dims[axis]
        if kinds[axis] == "dyadic":
            return Factor.dyadic(kernel, box, boundary=has_boundary)
        bounds = box if has_bounds else None
        if kinds[axis] == "cloud":
            size = 2 ** (min(depth * dims[axis], 12) + 1 + seed % 3)
            cloud = np.random.default_rng([seed, axis]).random((size, dims[axis]))
            return Factor.from_cloud(low + side * cloud, kernel, bounds=bounds)
        unit = Factor.dyadic(kernel, [(0, 1)] * dims[axis], boundary=has_boundary)
        sets = [unit.points(j) for j in range(min(depth, 12 // dims[axis]) + 1)]
        graded = [(each + np.sin(np.pi / 2 * each) ** 2) / 2 for each in sets]
        return Factor([low + side * each for each in graded], kernel, bounds=bounds)

    def function(x):
        return FUNCTIONS[name]((x - corner) / lengths, rates, centre, phase)

    corner, lengths, dim = lows.repeat(dims), sides.repeat(dims), dims.sum()
    name, rates = random.choice(list(FUNCTIONS)), random.uniform(0.7, 2, dim) / np.sqrt(dim)
    centre, phase = random.uniform(0.2, 0.8, dim), random.uniform(0, 2 * np.pi)
    x = corner + lengths * random.random((queries, dim))
    while True:
        depths = [int(level * max(weights or [1]) / weight) for weight in weights or [1] * count]
        spacings = 0.5 ** (np.array(depths) + (kinds != "cloud"))
        scales = sides * np.where(is_narrow, ratio * spacings, 2)
        factors = list(map(factor, range(count), depths, scales))
        found = Draw(factors, Fraction(level), weights, name, function, x)
        if level == 1 or _is_small(found, most_points):
            return found, np.flatnonzero(is_narrow) + 1
        level -= 1


def _is_small(found, most_points):
    try:
        plan = found.model().plan()
    except ValueError:  # a cloud has too few levels
        return False
    return plan["points"] <= most_points and max(plan["factor_points"]) <= 1100
