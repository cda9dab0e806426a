"""Automatic kriging: its error and its intervals on real surveys, beside GPBoost, and at scale."""

import warnings
from importlib.util import find_spec

import numpy as np
from harness import DATA, Timer, efficiency, main, my_rows, start_hpcms, total
from problems import franke
from surveys import is_absent, seeds_of, split, table_of

MODIS = [f"modis-temperature-{part}.csv.xz" for part in ("train", "test")]
NOISE = 0.1
# The least RMSE of Delaunay, SciPy's local splines and GMT on the same splits of Baja.
BEST_ON_BLOCKS, BEST_ON_TRACKS = 339, 308


def scores(errors, deviations):
    """RMSE, the Gaussian CRPS, and the coverage of 95 % intervals, over all ranks."""
    from scipy.stats import norm

    z, count = errors / deviations, total(len(errors))
    crps = deviations * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    sums = np.square(errors).sum(), crps.sum(), np.count_nonzero(abs(z) < norm.ppf(0.975))
    squares, crps, coverage = (float(total(each)) / count for each in sums)
    return {"RMSE": squares**0.5, "CRPS": crps, "coverage": coverage}


def kriged(seen, points, noise=True):
    hpcms = start_hpcms()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hpcms.DataWarning)  # of repeated sites
        model = hpcms.KernelInterpolator("auto", smoothing="auto").fit(seen[:, :2], seen[:, 2])
    return model.predict(points), model.standard_deviation(points, noise=noise)


def our_modis(step):
    start_hpcms()
    seen, unseen = (my_rows(table_of(name)[::step]) for name in MODIS)
    with Timer() as timer:
        means, deviations = kriged(seen, unseen[:, :2])
    return {"seconds": timer.seconds, **scores(means - unseen[:, 2], deviations)}


def gpboost_modis(step):
    """An exponential covariance and a linear trend, by Vecchia's method with 20 neighbours."""
    import gpboost

    seen, unseen = (table_of(name)[::step] for name in MODIS)
    centre = seen[:, :2].mean(axis=0)
    known, wanted = (np.c_[np.ones(len(t)), t[:, :2] - centre] for t in (seen, unseen))
    with Timer() as timer:
        model = gpboost.GPModel(
            gp_coords=seen[:, :2], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=seen[:, 2], X=known)
        found = model.predict(gp_coords_pred=unseen[:, :2], X_pred=wanted, predict_var=True)
    return {"seconds": timer.seconds, **scores(found["mu"] - unseen[:, 2], found["var"] ** 0.5)}


def noisy_field(count):
    start_hpcms()
    random = np.random.default_rng(0)
    points, queries = random.random((2, count, 2))
    seen = my_rows(np.c_[points, franke(points) + NOISE * random.normal(size=count)]).copy()
    queries = my_rows(queries).copy()
    with Timer() as timer:
        means, deviations = kriged(seen, queries, noise=False)
    return {"seconds": timer.seconds, **scores(means - franke(queries), deviations)}


def modis(bench):
    """Land temperatures under a cloud mask: parameters, fit, predictions and deviations"""
    if is_absent(*MODIS):
        return
    step = bench.size(1, 23)
    one, two = (bench.ours(our_modis, ranks, step=step) for ranks in (1, 2))
    peer = bench.peer(gpboost_modis, step=step)
    bench.beside("kriging, MODIS", one, two, {"GPBoost, two threads": peer}, error="RMSE")
    bench.target("RMSE", two["RMSE"], at_most=1.6)
    bench.target("CRPS", two["CRPS"], at_most=0.83)
    bench.target("coverage off 0.95", abs(two["coverage"] - 0.95), at_most=0.02)
    if peer:
        bench.target("times as fast as GPBoost", peer["seconds"] / two["seconds"], at_least=20)


def shared_surveys(bench):
    """Yield each survey's name, its rows, and the kinds of split with their bounds on the RMSE."""
    blocks = {"blocks": None}
    yield "Jacksboro", np.random.default_rng(0).permutation(table_of("jacksboro"))[:5000], blocks
    if not is_absent(name := "baja-bathymetry.csv.xz"):
        bounds = {"blocks": 1.02 * BEST_ON_BLOCKS, "tracks": 1.05 * BEST_ON_TRACKS}
        yield "Baja", table_of(name), bounds
    if not is_absent(MODIS[0]):
        yield "MODIS", table_of(MODIS[0]), blocks
    if find_spec("laspy") and not is_absent(name := "lidar-tile.las"):
        yield "LiDAR", table_of(name), blocks
    if not is_absent(name := "california-gps.csv.xz"):
        for column, label in enumerate(["north", "east", "up"], start=3):
            yield f"GPS {label}", table_of(name)[:, [1, 0, column]] * [1, 1, 1000], blocks
    if not is_absent(name := "texas-wind.csv"):
        table = np.loadtxt(DATA / name, delimiter=",", skiprows=1, usecols=range(1, 6))
        for column, label in enumerate(["temperature", "east wind", "north wind"], start=2):
            yield f"Texas {label}", table[:, [0, 1, column]], blocks


def surveys(bench):
    """Held-out blocks and tracks of each survey, as means over the seeds"""
    for name, table, kinds in shared_surveys(bench):
        table = table[:: bench.size(1, 1 + len(table) // 1000)]
        for kind, bound in kinds.items():
            runs = []
            for seen, unseen in (split(table, kind, seed) for seed in seeds_of(bench)):
                means, deviations = kriged(seen, unseen[:, :2])
                runs.append(scores(means - unseen[:, 2], deviations))
            found = {key: float(np.mean([run[key] for run in runs])) for key in runs[0]}
            bench.show(f"{name}, {kind}", found)
            bench.target(f"coverage, {name}, {kind}", found["coverage"], at_least=0.9)
            if bound:
                bench.target(f"RMSE, {name}, {kind}", found["RMSE"], at_most=bound)


def million(bench):
    """Franke's function with noise: parameters, fit, and as many predictions with deviations"""
    counts = bench.size((10**5, 10**6), (1000, 4000))
    small, one = (bench.ours(noisy_field, 1, count=count) for count in counts)
    two = bench.ours(noisy_field, 2, count=counts[1])
    bench.show(f"{counts[0]:,} points, one rank", small)
    bench.show(f"{counts[1]:,} points, one rank", one)
    bench.show(f"{counts[1]:,} points, two ranks", two)
    bench.target("growth of the time", one["seconds"] / small["seconds"], at_most=13)
    bench.target("GB", max(one["GB"], two["GB"]), at_most=4)
    bench.target("parallel efficiency", efficiency(one, two), at_least=0.8)


if __name__ == "__main__":
    main(__doc__, [modis, surveys, million])
