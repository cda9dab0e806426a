"""Multiscale interpolation with samplet matrices on automatic levels, beside the default."""

import numpy as np
from harness import Timer, main, relative_error, start_hpcms
from problems import franke, random_points

# The default opens smooth data with polynomial patches. With "sparse" it has kernels alone.
# Matérn-3/2 is the kernel of Avesani, Kempf, Multerer and Wendland's samplet levels.
FITS = {
    "default": {"operator": "auto"},
    "kernels alone": {"operator": "sparse"},
    "Matérn-3/2": {"operator": "auto", "nu": 1.5},
    "samplets": {"operator": "samplet"},
    "samplets, Matérn-3/2": {"operator": "samplet", "nu": 1.5},
}
NOISE = 0.01


def rough(points):
    """A sum of 200 plane waves with the spectrum of Brownian motion, over three decades."""
    random = np.random.default_rng(2)
    numbers, directions = 2 * 1000 ** random.random(200), random.normal(size=(200, points.shape[1]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    waves = zip(numbers, directions, 2 * np.pi * random.random(200), strict=True)
    return sum(np.cos(points @ (k * way) + phase) / np.sqrt(k) for k, way, phase in waves)


def clustered_points(count, dim, seed):
    """Thirty normal clusters, whose widths span two decades."""
    random, own = np.random.default_rng(3), np.random.default_rng(seed)
    centres, widths = random.random((30, dim)), 10 ** random.uniform(-3, -1, (30, 1))
    which = own.integers(30, size=count)
    return centres[which] + widths[which] * own.normal(size=(count, dim))


def fit(count, dim, field, is_clustered, operator, nu=None):
    hpcms = start_hpcms()
    import scipy.spatial  # noqa: F401 - imports are before the clock

    draw = clustered_points if is_clustered else random_points
    points, checks = draw(count, dim, seed=0), draw(count, dim, seed=1)
    function = rough if field == "rough" else franke
    values = function(points)
    if field == "noisy":
        values += NOISE * np.random.default_rng(4).normal(size=count)
    model = hpcms.MultiscaleInterpolator(nu and hpcms.Matern(nu), operator=operator)
    with Timer() as timer:
        model.fit(points, values)
    report = model.report_
    return {
        "seconds": timer.cpu_seconds,
        "error": relative_error(model.predict(checks), function(checks)),
        "misfit": report["rms_misfit"] / (np.ptp(values) / 2),
        "levels": len(report["levels"]),
        "by samplets": sum(level["operator"] == "samplet" for level in report["levels"]),
    }


def compare(bench, name, dim, field, is_clustered=False):
    case = {"dim": dim, "field": field, "is_clustered": is_clustered}
    runs = [
        bench.on_one_core(fit, count=bench.size(100_000, 2000), **case, **settings)
        for settings in FITS.values()
    ]
    for method, run in zip(FITS, runs, strict=True):
        bench.show(f"{name}, {method}", run)
    default, alone, matern, ours, _ = runs
    bench.target("time over the default's", ours["seconds"] / default["seconds"], at_most=10)
    bench.target("over that of kernels alone", ours["seconds"] / alone["seconds"], at_most=10)
    bench.target("misfit", ours["misfit"], at_most=1e-8)
    bench.target("error over that of Matérn-3/2", ours["error"] / matern["error"], at_most=1)


def plane(bench):
    """10⁵ random points in the plane, in CPU seconds: Franke's function, noise, a rough field"""
    for field in bench.size(("franke", "noisy", "rough"), ("franke",)):
        compare(bench, field, 2, field)


def clouds(bench):
    """The rough field on 10⁵ points on a line, in space, and in clusters"""
    cases = ("line", 1, False), ("space", 3, False), ("clusters", 2, True)
    for name, dim, is_clustered in bench.size(cases, cases[-1:]):
        compare(bench, name, dim, "rough", is_clustered)


CASES = [plane, clouds]

if __name__ == "__main__":
    main(__doc__, CASES)
