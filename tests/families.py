"""Seeded families of awkward inputs, and what must hold on each.

A family draws one input from a random generator, fits it on all ranks, and returns a `Verdict`.
The tests take a few seeds of each family, and benchmarks/robustness.py takes many.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.stats import qmc, special_ortho_group
from support import franke, gathered, mine

import hpcms

ESTIMATORS = {
    "multiscale": hpcms.MultiscaleInterpolator,
    "smoothing": partial(hpcms.MultiscaleInterpolator, smoothing="auto"),
    "kernel": partial(hpcms.KernelInterpolator, "auto"),
    "kriging": partial(hpcms.KernelInterpolator, "auto", smoothing="auto"),
    "shepard": hpcms.QuasiInterpolator,
    "least squares": partial(hpcms.QuasiInterpolator, degree=2),
}
QUERIES = 2000
SAME = 3.0  # errors within this factor are about the same
NEGLIGIBLE = 1e-3  # and so are all below this part of the values' standard deviation


def rms(numbers):
    return float(np.sqrt(np.mean(np.square(numbers))))


@dataclass
class Outcome:
    """`error` is over the true values' standard deviation, and `estimate` over the true error."""

    model: object
    found: np.ndarray
    error: float
    estimate: float
    warnings: list

    def warns_of(self, word):
        return any(word in message for message in self.warnings)


@dataclass
class Verdict:
    """What was drawn, what is wrong in silence, which warnings are needless, and the estimates."""

    drawn: str
    faults: list = field(default_factory=list)
    false_alarms: list = field(default_factory=list)
    estimates: list = field(default_factory=list)

    def require(self, holds, fault):
        if not holds:
            self.faults.append(fault)

    def require_same(self, changed, plain, excuse=None, floor=NEGLIGIBLE):
        """The error has not grown by much, unless a warning has the word `excuse`."""
        is_excused = excuse and changed.warns_of(excuse)
        is_same = changed.error <= max(SAME * plain.error, floor)
        self.require(is_same or is_excused, f"error {changed.error:.2g}, not {plain.error:.2g}")


def outcome(model, points, values, queries, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = gathered(model.fit(mine(points), mine(values)).predict(mine(queries)))
    error = rms(found.reshape(len(found), -1)[:, 0] - truth)
    estimate = model.report_["estimated_rmse"][0] / max(error, 1e-300)
    return Outcome(model, found, error / truth.std(), estimate, [str(w.message) for w in caught])


def estimator(random):
    name = random.choice(list(ESTIMATORS))
    return name, ESTIMATORS[name]


def size(random, dim, largest):
    """Enough sites to resolve a field, and evenly spread in the logarithm."""
    fewest = min(60 * 2**dim, largest)
    return int(fewest * (largest / fewest) ** random.random())


def smooth_field(random, dim):
    """A function on the unit cube that varies about as fast in all directions."""
    if dim == 2 and random.random() < 0.3:
        return franke
    rates = np.vstack([rotation(random, dim) * random.uniform(2, 4.5) for _ in range(4)])
    phases = random.uniform(0, 7, len(rates))
    return lambda points: np.cos(points @ rates.T + phases).sum(axis=1)


def rough_field(random, dim):
    """Waves of all lengths, as in terrain."""
    lengths = np.geomspace(1 / 3, 1 / 100, 12).repeat(dim)
    rates = np.vstack([rotation(random, dim) for _ in range(12)]) / lengths[:, None]
    phases = random.uniform(0, 7, len(rates))
    return lambda points: np.cos(points @ rates.T + phases) @ lengths


def rotation(random, dim):
    return special_ortho_group.rvs(dim, random_state=random) if dim > 1 else np.eye(1)


def scattered(random, largest, dims=(1, 2, 2, 2, 3)):
    """Random sites in a unit cube, queries, and a smooth field."""
    dim = int(random.choice(dims))
    points = random.random((size(random, dim, largest), dim))
    return points, random.random((QUERIES, dim)), smooth_field(random, dim)


def ordinary(random, largest):
    """Tidy inputs raise no warning, and their error is about the estimated one."""
    (name, make), (points, queries, f) = (
        estimator(random),
        scattered(random, largest, (1, 2, 2, 2, 3, 4)),
    )
    count, dim = points.shape
    cloud = random.choice(["random", "random", "halton", "grid", "clusters"])
    if cloud == "halton":
        points = qmc.Halton(dim, seed=random).random(count)
    elif cloud == "grid":
        side = max(6, round(count ** (1 / dim)))
        points = np.indices([side] * dim).reshape(dim, -1).T / (side - 1)
    elif cloud == "clusters":
        both = np.r_[points, queries]
        is_drawn_in = random.random(len(both)) < 0.5
        centres = random.random((5, dim))[random.integers(5, size=len(both))]
        both[is_drawn_in] += 0.85 * (centres - both)[is_drawn_in]
        points, queries = np.split(both, [count])
    kind = random.choice(["smooth", "smooth", "rough", "noisy"])
    f = rough_field(random, dim) if kind == "rough" else f
    noise = 0.05 * f(queries).std() * (kind == "noisy")
    values, truth = (f(x) + noise * random.normal(size=len(x)) for x in (points, queries))
    fit = outcome(make(), points, values, queries, truth)
    verdict = Verdict(f"{name}, {points.shape} {cloud}, {kind}", false_alarms=fit.warnings)
    verdict.require(fit.error < 0.7, f"error {fit.error:.2g}")
    verdict.estimates.append(fit.estimate)
    return verdict


def rigid_motion(random, largest):
    """Turning, shifting, and another unit for all coordinates or for the values change little."""
    (name, make), (points, queries, f) = estimator(random), scattered(random, largest)
    unit, value_unit = 10 ** random.uniform(-6, 6, 2)
    turn, shift = rotation(random, points.shape[1]), 10 ** random.uniform(0, 5)
    moved, moved_queries = (unit * (x @ turn + shift) for x in (points, queries))
    values, truth = (value_unit * (f(x) + 100) for x in (points, queries))
    plain = outcome(make(), points, f(points), queries, f(queries))
    fit = outcome(make(), moved, values, moved_queries, truth)
    verdict = Verdict(f"{name}, {points.shape}, unit {unit:.1g}", false_alarms=fit.warnings)
    verdict.require_same(fit, plain)
    verdict.estimates.append(fit.estimate)
    return verdict


def thin_cloud(random, largest):
    """On a line, an arc or a plane that is flat up to rounding, and anywhere beside it."""
    (name, make), (flat, flat_queries, f) = estimator(random), scattered(random, largest, (1, 1, 2))
    own = flat.shape[1]
    dim, step = int(random.integers(own + 1, 4)), 10 ** random.uniform(-14, -4)
    if own == 1 and random.random() < 0.5:
        flat = np.linspace(0, 1, len(flat))[:, None]
    bend = random.choice([0, 0, 10 ** random.uniform(-4, -1)])
    turn, angle = (
        rotation(random, dim),
        random.choice([0, 10 ** random.uniform(-5, -1), np.nan, np.nan]),
    )
    if np.isfinite(angle):  # along an axis, or nearly
        turn = np.linalg.qr(np.eye(dim) + angle * turn)[0]

    def placed(x):
        lifted = np.c_[x, bend * np.sin(3 * x[:, :1]), np.zeros((len(x), dim - own - 1))]
        return 1000 * (lifted @ turn) + 5e5

    points = np.round(placed(flat) / (1000 * step)) * (1000 * step)
    values, truth = f(flat), f(flat_queries)
    plain = outcome(make(), flat, values, flat_queries, truth)
    rescale = [None, "fit"][random.integers(2)]
    fit = outcome(make(rescale=rescale), points, values, placed(flat_queries), truth)
    verdict = Verdict(
        f"{name}, {flat.shape} in {dim}D, step {step:.1g}, bend {bend:.1g}, angle {angle:.1g}, "
        f"rescale {rescale}"
    )
    verdict.false_alarms = [each for each in fit.warnings if "rows repeat" not in each]
    verdict.require_same(fit, plain, floor=max(NEGLIGIBLE, 30 * step))
    lower, upper = points.min(axis=0), points.max(axis=0)
    in_box = lower + random.random((500, dim)) * (upper - lower)
    nearby = placed(flat_queries[:500]) + 100 * random.normal(size=(500, dim))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        beside = gathered(fit.model.predict(mine(np.r_[in_box, nearby])))
    excess = max(beside.max() - values.max(), values.min() - beside.min()) / np.ptp(values)
    verdict.require(excess < 1.5, f"beside the cloud it leaves the range by {excess:.2g} widths")
    return verdict


def jittered_axis(random, largest):
    """An axis of mere jitter is not stretched in silence, even beside one in a tiny unit."""
    (name, make), (flat, flat_queries, f) = estimator(random), scattered(random, largest, (1, 2, 2))
    count, own = flat.shape
    jitter, noise = 10 ** random.uniform(-9, -3), random.choice([0, 0, 0.05]) * f(flat).std()
    offsets = random.choice([random.normal(size=count), random.integers(2, size=count)])
    rescale = [None, "fit", "fit", "auto"][random.integers(4)]
    is_mixed = rescale and own > 1 and random.random() < 0.5
    units = np.r_[np.ones(own - 1), 10 ** random.uniform(-9, -1) if is_mixed else 1, 1]
    beside = 0 if rescale == "auto" else 1e-3
    order = random.permutation(own + 1)
    points = (np.c_[flat, 0.3 + jitter * offsets] * units)[:, order]
    queries = (np.c_[flat_queries, np.full(QUERIES, 0.3 + beside)] * units)[:, order]
    values, truth = (f(x) + noise * random.normal(size=len(x)) for x in (flat, flat_queries))
    fit = outcome(make(rescale=rescale), points, values, queries, truth)
    verdict = Verdict(f"{name}, {flat.shape}, jitter {jitter:.1g}, units {units}, {rescale}")
    if rescale == "auto":
        label = "xyz"[order.argmax()]
        verdict.require(fit.warns_of(f"stretches {label} up"), f"warnings {fit.warnings}")
    else:
        verdict.false_alarms = fit.warnings
        verdict.require_same(fit, outcome(make(), flat, values, flat_queries, truth), floor=0.01)
    return verdict


def height_on_the_sphere(random, largest):
    """With lonlat, a value that is linear in height is so at all heights, whatever their unit."""
    name = random.choice(["multiscale", "smoothing", "kernel", "kriging"])
    width, corner = 10 ** random.uniform(-1, 1.3), random.uniform([-180, -70], [180, 50])
    terrain, count = smooth_field(random, 2), size(random, 1, largest)
    places = random.random((count + QUERIES, 2))
    heights = 1200 + 200 * terrain(places) + 500 * (np.arange(len(places)) >= count)
    points, queries = np.split(np.c_[corner + width * places, heights], [count])
    rescale = [(1, 1, 1.11e5), (1, 1, 1e3), None, "auto", "fit"][random.integers(5)]
    model = ESTIMATORS[name](lonlat=True, rescale=rescale)
    fit = outcome(model, points, 20 - 0.0065 * points[:, 2], queries, 20 - 0.0065 * queries[:, 2])
    verdict = Verdict(f"{name}, {count} sites, {width:.2g} degrees, rescale {rescale}")
    verdict.require(fit.error < 1e-5, f"error {fit.error:.2g}")
    return verdict


def close_pairs(random, largest):
    """Twins of one site or of all, at any distance, with the true value or with their partner's."""
    (name, make), (points, queries, f) = estimator(random), scattered(random, largest)
    count, dim = points.shape
    spacing = count ** (-1 / dim)
    distance = spacing * 10 ** random.uniform(np.log10(1e-14 / spacing), 0)
    twinned = random.choice([1, 10, count])
    partners = np.tile(np.arange(twinned), random.choice([1, 1, 3]))
    twins = points[partners] + distance * random.uniform(-1, 1, (len(partners), dim))
    noise = 0.05 * f(queries).std() * (name in ("smoothing", "kriging"))
    errors = noise * random.normal(size=count)
    values, is_copy = f(points) + errors, distance < 1e-6 and random.random() < 0.5
    theirs = values[partners] if is_copy else f(twins) + errors[partners]
    plain = outcome(make(), points, values, queries, f(queries))
    fit = outcome(make(), np.r_[points, twins], np.r_[values, theirs], queries, f(queries))
    verdict = Verdict(
        f"{name}, {points.shape}, {len(twins)} twins at {distance:.1g}, copy {is_copy}"
    )
    verdict.false_alarms = [each for each in fit.warnings if "rows repeat" not in each]
    verdict.require_same(fit, plain)
    if not noise:
        verdict.estimates.append(fit.estimate)
    return verdict


def vanishing_smoothing(random, largest):
    """A tiny smoothing gives the interpolant, also of noisy data and inside a gap."""
    points, queries, f = scattered(random, largest, (2, 2, 3))
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.2]
    values = f(points) + 0.05 * random.normal(size=len(points))
    make = random.choice([ESTIMATORS["multiscale"], ESTIMATORS["kernel"]])
    smoothing = 10 ** random.uniform(-14, -11)
    data = points, values, queries, f(queries)
    fit = outcome(make(smoothing=smoothing), *data)
    if make is ESTIMATORS["multiscale"]:  # by default, each level would choose its own kernel
        make = partial(make, hpcms.Wendland(fit.model.report_["kernel"]["k"]))
    exact = outcome(make(smoothing=0.0), *data)
    verdict = Verdict(f"{exact.model._METHOD}, {points.shape}, smoothing {smoothing:.1g}")
    difference = rms(fit.found - exact.found) / values.std()
    verdict.require(difference < NEGLIGIBLE, f"it differs by {difference:.2g}")
    return verdict


def mixed_units(random, largest):
    """A unit for each axis: the default copes or names `rescale`, and rescale="fit" copes."""
    (name, make), (points, queries, f) = estimator(random), scattered(random, largest, (2, 2, 3))
    units = 10 ** (random.uniform(0, 1, points.shape[1]) * random.choice([1.5, 3, 9]))
    data = points * units, f(points), queries * units, f(queries)
    plain = outcome(make(), points, f(points), queries, f(queries))
    verdict = Verdict(f"{name}, {points.shape}, ratio {units.max() / units.min():.2g}")
    verdict.require_same(outcome(make(), *data), plain, excuse="rescale")
    verdict.require_same(fit := outcome(make(rescale="fit"), *data), plain)
    verdict.false_alarms = fit.warnings + outcome(make(rescale="auto"), *data).warnings
    verdict.estimates.append(fit.estimate)
    return verdict


def tilted_layers(random, largest):
    """Layers at any dip, sampled at random or along drillholes."""
    (name, make), (points, queries, f) = estimator(random), scattered(random, largest, (2, 2, 3))
    (count, dim), ratio = points.shape, 10 ** random.uniform(0.7, 1.3)
    is_drilled = random.random() < 0.3
    if is_drilled:
        holes = random.random((max(8 * dim, count // 30), dim - 1))
        points[:, :-1] = holes[random.integers(len(holes), size=count)]
    # The layers are as thin as the sites can resolve.
    stretches = np.r_[np.full(dim - 1, 1 / ratio), 1] * np.clip(count ** (1 / dim) / 4, 1, ratio)
    metric = rotation(random, dim) * stretches
    data = points, f(points @ metric), queries, f(queries @ metric)
    true = outcome(make(), points @ metric, data[1], queries @ metric, data[3])
    verdict = Verdict(f"{name}, {points.shape}, ratio {ratio:.2g}, drilled {is_drilled}")
    verdict.require_same(outcome(make(), *data), true, excuse="rescale", floor=0.2)
    verdict.require_same(outcome(make(rescale="fit"), *data), true, floor=0.01)
    return verdict


def other_columns(random, largest):
    """A column beside noisy ones, each with its own gaps, gets about the fit that it gets alone."""
    (name, make), (points, queries, f) = estimator(random), scattered(random, largest)
    count, width = len(points), random.choice([2, 3, 20])
    noise = 10 ** random.uniform(-3, 1, width) * (np.arange(width) > 0)
    values = (
        f(points)[:, None] + noise * random.normal(size=(count, width))
    ) * 10 ** random.uniform(-3, 3, width)
    values[:, 0] = f(points)
    is_gap = (random.random((count, 2)) < random.choice([0, 0.2]))[
        :, random.integers(2, size=width)
    ]
    known = ~is_gap[:, 0]
    alone = outcome(make(), points[known], values[known, 0], queries, f(queries))
    gapped = (
        np.ma.array(values, mask=is_gap)
        if random.random() < 0.5
        else np.where(is_gap, np.nan, values)
    )
    fit = outcome(make(), points, gapped, queries, f(queries))
    verdict = Verdict(f"{name}, {points.shape}, {width} columns, {is_gap.sum()} gaps")
    verdict.require(
        fit.error <= max(1.5 * alone.error, 1e-5), f"error {fit.error:.2g}, not {alone.error:.2g}"
    )
    verdict.require(np.isfinite(fit.found).all(), "a prediction is not finite")
    verdict.estimates.append(fit.estimate)
    return verdict


def pure_noise(random, largest):
    """Values that have nothing to do with their sites get a warning."""
    (name, make), (points, queries, _) = estimator(random), scattered(random, largest)
    fit = outcome(
        make(), points, random.normal(size=len(points)), queries, random.normal(size=QUERIES)
    )
    verdict = Verdict(f"{name}, {points.shape}", estimates=[fit.estimate])
    verdict.require(fit.warns_of("no better than the mean"), "no warning")
    return verdict


FAMILIES = [
    ordinary,
    rigid_motion,
    thin_cloud,
    height_on_the_sphere,
    close_pairs,
    vanishing_smoothing,
    mixed_units,
    tilted_layers,
    other_columns,
    pure_noise,
    jittered_axis,
]
