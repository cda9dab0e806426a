"""Test functions for surrogates. Each maps (n, d) points to n values, and comes with its bounds.

The engineering models and the families of Genz are the usual ones of the field. The ridge, radial
and PDE families draw their parameters from a seed, so that no setting can be tuned to one of them.
Only NumPy is imported, since the peers' environment runs this module too.
"""

import timeit

import numpy as np


def borehole(x):
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    spread = np.log(reach / radius)
    resistance = spread * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


def piston(x):
    mass, area, volume, spring, pressure, ambient, filling = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    gas = pressure * volume * ambient / filling
    swept = area * (np.sqrt(force**2 + 4 * spring * gas) - force) / (2 * spring)
    return 2 * np.pi * np.sqrt(mass / (spring + gas * (area / swept) ** 2))


def wing(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, weight, paint = x.T
    powers = {0.758: area, 0.0035: fuel, 0.6: aspect, -0.9: np.cos(np.radians(sweep))}
    powers |= {0.006: pressure, 0.04: taper, -0.3: 100 * thickness, 0.49: load * weight}
    return 0.036 * np.prod([base**power for power, base in powers.items()], axis=0) + area * paint


def circuit(x):
    first, second, feedback, collector, emitter, gain = x.T
    load = gain * (emitter + 9)
    base = 12 * second / (first + second) + 0.74
    return (base * load + 11.35 * feedback + 0.74 * feedback * load / collector) / (load + feedback)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]


def robot_arm(x):
    return np.abs((x[:, 4:] * np.exp(1j * x[:, :4].cumsum(axis=1))).sum(axis=1))


def sobol_g(x):
    damping = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return ((np.abs(4 * x - 2) + damping) / (1 + damping)).prod(axis=1)


def decaying(dim, power, total=1.0):
    weights = np.arange(1.0, dim + 1) ** -power
    return total * weights / weights.sum()


def cube(dim, low=0.0):
    return [(low, 1.0)] * dim


_CENTRE = 0.25 + (np.arange(1, 11) * (5**0.5 - 1) / 2 % 1) / 2
_RATES = decaying(10, 2)

SMOOTH = {
    "borehole": (borehole, [
        (0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
        (1120, 1680), (9855, 12045),
    ]),
    "piston": (piston, [
        (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 11e4), (290, 296), (340, 360),
    ]),
    "wing": (wing, [
        (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
        (1700, 2500), (0.025, 0.08),
    ]),
    "oscillatory": (lambda x: np.cos(2 * np.pi * _CENTRE[0] + 9 * x @ _RATES), cube(10)),
    "product_peak": (lambda x: 1 / (1 + (7.25 * _RATES * (x - _CENTRE)) ** 2).prod(1), cube(10)),
    "gaussian": (lambda x: np.exp(-((7.03 * _RATES * (x - _CENTRE)) ** 2).sum(1)), cube(10)),
    "decay50": (lambda x: 2 / (2 + x @ np.arange(1.0, 51) ** -2), cube(50, -1.0)),
}  # fmt: skip
ROUGH = {
    "continuous": (lambda x: np.exp(-4 * np.abs(x - _CENTRE) @ _RATES), cube(10)),
    "oblique_kink": (lambda x: np.abs((x - _CENTRE) @ _RATES), cube(10)),
    "robot_arm": (robot_arm, [(0, 2 * np.pi)] * 4 + cube(4)),
    "sobol_g": (sobol_g, cube(8)),
}
CLASSICS = {
    "circuit": (circuit, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]),
    "ishigami": (ishigami, [(-np.pi, np.pi)] * 3),
    "friedman": (friedman, cube(10)),
}


def _drawn(seed):
    """Return a generator, weights that add up to 1 in a random order, and a centre."""
    random = np.random.default_rng(seed)
    dim = int(random.integers(4, 17))
    weights = random.permutation(decaying(dim, random.uniform(0.7, 2.2)))
    return random, weights, random.uniform(0.2, 0.8, dim)


def ridge(seed):
    """Return a smooth function of one linear combination of the inputs."""
    random, weights, centre = _drawn(seed)
    direction = random.uniform(2, 4) * weights * random.choice([-1, 1], len(weights))
    profiles = [np.tanh, lambda t: np.log1p(np.exp(2 * t)), lambda t: 1 / (1 + t * t)]
    return lambda x: profiles[seed % 3]((x - centre) @ direction), cube(len(weights))


def radial(seed):
    """Return a smooth function of a weighted distance from a point."""
    random, weights, centre = _drawn(100 + seed)
    rates = (random.uniform(3, 5) * weights) ** 2
    profiles = [lambda r: 1 / (1 + r), lambda r: np.sqrt(1 + r), lambda r: np.cos(3 * np.sqrt(r))]
    return lambda x: profiles[seed % 3]((x - centre) ** 2 @ rates), cube(len(weights))


def diffusion_field(seed, cells=64):
    """Return the solution u of −(a u′)′ = 1 at the cells' edges, with u = 0 at both ends.

    The inputs are the amplitudes of the sine modes of a, or for odd seeds of its logarithm.
    """
    random, weights, _ = _drawn(200 + seed)
    middles = (np.arange(cells) + 0.5) / cells
    waves = np.sin(np.pi * np.outer(np.arange(1, len(weights) + 1), middles))
    modes = np.sort(weights)[::-1, None] * waves * random.uniform(0.7, 0.95)

    def solve(x):
        resistance = np.exp(-3 * x @ modes) if seed % 2 else 1 / (1 + x @ modes)
        flux = (resistance @ middles / resistance.sum(axis=1))[:, None] - middles
        return (flux * resistance).cumsum(axis=1) / cells

    return solve, cube(len(weights), -1.0)


def diffusion(seed):
    """Return the value of `diffusion_field` at one point."""
    solve, bounds = diffusion_field(seed)
    return lambda x: solve(x)[:, 24], bounds


def crease(seed):
    """Return a function with a kink along the axes, across them, or at the tip of a cone."""
    _, weights, centre = _drawn(300 + seed)
    shapes = [
        lambda y: 1 / (1 + 3 * np.abs(y) @ weights),
        lambda y: np.maximum(np.expm1(2 * y @ weights), 0),
        lambda y: np.sqrt(y**2 @ weights**2),
    ]
    return lambda x: shapes[seed % 3](x - centre), cube(len(weights))


FAMILIES = {"ridge": ridge, "radial": radial, "diffusion": diffusion, "crease": crease}


def simulator(name):
    """Return the function and the bounds for a name, such as "wing" or "ridge-2"."""
    family, _, seed = name.partition("-")
    return FAMILIES[family](int(seed)) if seed else (SMOOTH | ROUGH | CLASSICS)[name]


def random_points(bounds, count=2000):
    return np.random.default_rng(1).uniform(*np.transpose(bounds), (count, len(bounds)))


def evaluation_times(at_one, at_many, bounds):
    """Return the least times of evaluating one point and 10,000."""
    x = random_points(bounds, 10_000)
    return {
        "one": min(timeit.repeat(lambda: at_one(x[:1]), number=20, repeat=10)) / 20,
        "many": min(timeit.repeat(lambda: at_many(x), number=1, repeat=2)),
    }
