"""Families of awkward inputs for quasi-interpolation.

Each function draws one input from its seed, fits it on all ranks, and returns an `Outcome`.
`python tests/quasi_families.py FIRST COUNT` runs COUNT seeds of every family and prints the counts.
"""

import sys
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group
from support import mine

from hpcms import DataWarning, FitWarning, QuasiInterpolator


@dataclass
class Outcome:
    """What was drawn, each figure with the most that it may be, and whether the fit warned."""

    drawn: dict
    figures: dict = field(default_factory=dict)
    warned: bool = False
    may_warn: bool = False

    def fit(self, points, values, supports=(), **settings):
        """With `supports`, the levels are given, each with a quarter of the next one's sites."""
        model = QuasiInterpolator(**settings)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            warnings.simplefilter("ignore", DataWarning)  # rounding makes sites repeat
            if supports:
                sizes = len(points) // 4 ** np.arange(len(supports))[::-1]
                levels = zip(sizes, supports, strict=True)
                model.fit_levels([(mine(points[:n]), mine(values[:n]), s) for n, s in levels])
            else:
                model.fit(mine(points), mine(values))
        self.warned |= any(issubclass(w.category, FitWarning) for w in caught)
        return model

    @property
    def excesses(self):
        return {name: pair for name, pair in self.figures.items() if not pair[0] <= pair[1]}


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def waves(random, dim, width, rate):
    """Return a smooth function with `width` columns between -1 and 1."""
    slopes = random.normal(size=(dim, width))
    slopes *= rate * random.uniform(0.7, 1, width) / np.linalg.norm(slopes, axis=0)
    phases = random.uniform(0, 2 * np.pi, width)
    return lambda points: np.sin(points @ slopes + phases)


def on_manifold(name, angles):
    turns = Rotation.from_euler("xyz", angles)
    return turns.as_quat() if name == "rotations" else turns.apply([1.0, 0.0, 0.0])


def gaps(name, a, b):
    if name is None:
        return np.abs(a - b)
    if name == "rotations":
        return (Rotation.from_quat(a).inv() * Rotation.from_quat(b)).magnitude()
    return 2 * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=1) / 2, 1))


def winding(seed):
    """Smooth fields that spread from a part of the manifold to many turns around it."""
    random = np.random.default_rng(seed)
    name, dim = pick(random, "rotations", "sphere"), pick(random, 1, 2, 2, 3)
    count = pick(random, 1, 3) * {1: 200, 2: 1000, 3: 1500}[dim]
    spacing = count ** (-1 / dim)
    spread, turns = random.uniform(0.8, 2), pick(random, 0, 0, 0.1, 0.25, 3) / spacing
    settings = {"degree": seed % 4, "mean": pick(random, "karcher", "exp-log")}
    wave, axis = waves(random, dim, 3, min(6, 0.15 / spacing)), random.normal(size=dim)
    axis /= np.linalg.norm(axis)

    def function(points):
        return on_manifold(name, spread * wave(points) + np.outer(turns * points @ axis, [0, 0, 1]))

    step = (turns + spread * min(6, 0.15 / spacing)) * spacing  # radians between neighbours
    outcome = Outcome({"name": name, "dim": dim, "count": count, "step": step, **settings})
    outcome.may_warn = step > 0.45
    points = random.random((count, dim))
    queries = random.uniform(points.min(axis=0), points.max(axis=0), (1000, dim))
    model = outcome.fit(points, function(points), manifold=name, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        errors = gaps(name, model.predict(queries), function(queries))
    outcome.warned |= any(issubclass(w.category, FitWarning) for w in caught)
    widest_gap = np.log(count) ** (1 / dim)  # between random sites, in spacings
    outcome.figures["largest error"] = errors.max(), min(1.5, widest_gap * step)
    outcome.figures["typical error"] = rms(errors), step / 3
    outcome.figures["misfit"] = model.report_["max_misfit"], step
    return outcome


def spikes(seed):
    """Spikes of unlike sizes, some at the edge, against the same data without them."""
    random = np.random.default_rng(seed)
    name, dim = pick(random, None, None, "rotations", "sphere"), pick(random, 1, 2, 2, 3)
    count, noise = pick(random, 1, 2) * {1: 300, 2: 700, 3: 1200}[dim], pick(random, 0, 0.01)
    share, wave = pick(random, 0.002, 0.01, 0.05), waves(random, dim, 3, 3)
    settings = {"degree": seed % 4, "manifold": name}
    threshold = pick(random, 0.75, 0.8, 0.9, 0.95)
    outcome = Outcome({"dim": dim, "count": count, "noise": noise, "share": share, **settings})

    def function(points, noise=0.0):
        angles = wave(points) + noise * random.normal(size=(len(points), 3))
        return on_manifold(name, angles) if name else angles[:, 0]

    points, queries = random.random((count, dim)), random.random((1000, dim))
    values = function(points, noise)
    outermost = [points.sum(axis=1).argmax(), points[:, 0].argmin()]
    rows = np.union1d(random.choice(count, round(share * count)), outermost)
    spiked, queries = values.copy(), np.vstack([queries, points[rows]])
    if name:
        across = np.cross(values[rows, :3], random.normal(size=(len(rows), 3)))
        across *= (random.uniform(1, np.pi, len(rows)) / np.linalg.norm(across, axis=1))[:, None]
        turns = Rotation.from_rotvec(across)
        is_unit = name == "sphere"
        spiked[rows] = (
            turns.apply(values[rows])
            if is_unit
            else (turns * Rotation.from_quat(values[rows])).as_quat()
        )
    else:
        spiked[rows] += random.choice([-1, 1], len(rows)) * 10 ** random.uniform(0, 4, len(rows))
    plain, clean, cleaned = (
        gaps(
            name, outcome.fit(points, v, denoise=t, **settings).predict(queries), function(queries)
        )
        for v, t in ((values, None), (values, threshold), (spiked, threshold))
    )
    outcome.figures["largest error"] = cleaned.max(), 0.15 + 2 * plain.max()
    outcome.figures["harm to clean data"] = rms(clean[:1000]), 1.5 * rms(plain[:1000])
    return outcome


def thin(seed):
    """Lines, planes and gently curved tracks with values from -1 to 1, against the flat cloud."""
    random = np.random.default_rng(seed)
    own, dim = pick(random, (1, 2), (1, 2), (1, 3), (2, 3))
    count, extent = pick(random, 1, 4) * {1: 200, 2: 600}[own], pick(random, 1.0, 1000.0)
    rounding, sag = 10.0 ** -pick(random, 3, 3, 4, 5, 6, 8, 10, 14), pick(random, 0, 0, 0.01, 0.1)
    sag *= random.uniform(0.3, 1.5)
    degree, form = seed % 4, pick(random, "multiscale", "single", "given")
    outcome = Outcome({"own": own, "dim": dim, "count": count, "degree": degree, "form": form})
    outcome.drawn |= {"rounding": rounding, "sag": sag}
    frame = pick(random, np.eye(dim), *special_ortho_group.rvs(dim, 4, random_state=random))
    origin, wave = (extent > 1) * np.array([5e5, 5e6, 100])[:dim], waves(random, own, 1, 6)

    def placed(along):
        bend = sag * np.sin(np.pi * along[:, :1])
        return np.hstack([along, bend, np.zeros((len(along), dim - own - 1))]) @ frame

    along, checks = random.random((count, own)), 0.02 + 0.96 * random.random((500, own))
    points = origin + extent * rounding * (placed(along) / rounding).round()
    support = {1: 15 / count, 2: np.sqrt(15 / count)}[own]
    supports = support * 4 ** (np.array([2, 1, 0]) / own) if form == "given" else []
    settings = {"degree": degree, "multiscale": form != "single"}
    zeros = (0, 0), (0, dim - own)
    flat = outcome.fit(np.pad(along, zeros), wave(along)[:, 0], list(supports), **settings)
    model = outcome.fit(points, wave(along)[:, 0], [extent * s for s in supports], **settings)
    on = origin + extent * placed(checks)
    box = random.uniform(points.min(axis=0), points.max(axis=0), (500, dim))
    near = on + extent * 10 ** random.uniform(-12, -1, (500, 1)) * random.normal(size=(500, dim))
    anywhere = np.vstack([on, box, near.clip(points.min(axis=0), points.max(axis=0))])
    error, flat_error = (
        rms(m.predict(x) - wave(checks)[:, 0])
        for m, x in ((model, on), (flat, np.pad(checks, zeros)))
    )
    outcome.figures["error on it"] = error, 4 * flat_error + 6 * rounding
    # The corners of a plane's box lie beyond its edge too, where the polynomials extrapolate.
    outcome.figures["largest value"] = np.abs(model.predict(anywhere)).max(), 2 * own
    slopes = extent * np.linalg.norm(model.gradient(anywhere), axis=1)
    outcome.figures["steep slope"] = np.quantile(slopes, 0.99), 60
    return outcome


def close_pairs(seed):
    """Copies of some or all sites, moved by a distance, against the sites without them."""
    random = np.random.default_rng(seed)
    dim, count = pick(random, 1, 2, 2, 3), pick(random, 300, 800)
    copies, copied = pick(random, 1, 1, 2, 9, 30), pick(random, 1, count // 2, count, count)
    spacing = count ** (-1 / dim)
    distance = pick(random, 10 ** random.uniform(-14, -4), spacing * 10 ** random.uniform(-2, 0))
    conflict = pick(random, 0, 1e-6)
    form = pick(random, {}, {"multiscale": False}, {"multiscale": False, "overlap": 12 / dim + 4})
    settings = {"degree": seed % 4, **form}
    outcome = Outcome({"dim": dim, "count": count, "copies": copies, "copied": copied})
    outcome.drawn |= {"spacings": distance / spacing, "conflict": conflict, **settings}
    wave, points = waves(random, dim, 1, 4), random.random((count, dim))
    moves = random.normal(size=(copies * copied, dim))
    moves *= (
        distance * random.uniform(0.5, 1, (len(moves), 1)) / np.linalg.norm(moves, axis=1)[:, None]
    )
    more = np.unique(np.vstack([points, np.tile(points[:copied], (copies, 1)) + moves]), axis=0)
    queries = 0.05 + 0.9 * random.random((1000, dim))
    values = wave(more) + conflict * random.normal(size=(len(more), 1))
    plain, twinned = (
        rms(outcome.fit(x, v, **settings).predict(queries) - wave(queries))
        for x, v in ((points, wave(points)), (more, values))
    )
    outcome.figures["error"] = twinned, 3 * plain + 3 * conflict
    return outcome


FAMILIES = [winding, spikes, thin, close_pairs]


def main(first, count, *names):
    for family in (f for f in FAMILIES if not names or f.__name__ in names):
        counts = dict.fromkeys(["crashes", "silent errors", "false alarms", "warnings"], 0)
        for seed in range(int(first), int(first) + int(count)):
            try:
                outcome = family(seed)
            except Exception as error:
                counts["crashes"] += 1
                print(f"  {seed}: {error!r}")
                continue
            is_silent = bool(outcome.excesses) and not outcome.warned
            is_false = outcome.warned and not (outcome.may_warn or outcome.excesses)
            for name, is_so in zip(
                list(counts)[1:], (is_silent, is_false, outcome.warned), strict=True
            ):
                counts[name] += is_so
            if is_silent or is_false:
                print(f"  {seed}: {outcome.drawn} {outcome.excesses or 'warned'}")
        print(family.__name__, counts, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
