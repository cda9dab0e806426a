"""Fitting and evaluating scattered points with the defaults, beside the peers."""

import warnings
from functools import partial

import numpy as np
from harness import DATA, Timer, efficiency, main, my_rows, relative_error, start_hpcms, total
from problems import franke, random_points

SURVEY = DATA / "baja-bathymetry.csv.xz"


def fitter_of(model):
    return lambda x, f: model.fit(x, f).predict, (model.comm.rank, model.comm.size)


def fitter(library):
    """A function from points and values to a predictor; and this process's rank and size."""
    if library == "hpcms":
        hpcms = start_hpcms()
        warnings.simplefilter("ignore", hpcms.DataWarning)
        return fitter_of(hpcms.MultiscaleInterpolator())
    if library == "scipy":
        from scipy.interpolate import RBFInterpolator

        return lambda x, f: RBFInterpolator(x, f, neighbors=30 * (x.shape[1] - 1)), (0, 1)
    if library == "delaunay":
        return linear_on_triangles(), (0, 1)
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    settings = InterpolantSettings(getattr(RBFKernelType, library))
    return lambda x, f: RBFInterpolator(x, f[:, None], settings).evaluate, (0, 1)


def linear_on_triangles():
    """Beyond the sites' hull, where the triangles end, the nearest site gives the value."""
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

    def predict(points, values, queries):
        found = LinearNDInterpolator(points, values)(queries)
        if (is_outside := np.isnan(found)).any():
            found[is_outside] = NearestNDInterpolator(points, values)(queries[is_outside])
        return found

    return lambda points, values: partial(predict, points, values)


def on_franke(library, count, dim):
    fit, place = fitter(library)
    points, queries = (random_points(count, dim, seed, *place) for seed in (0, 1))
    values = franke(points)
    with Timer() as fitting:
        predict = fit(points, values)
    with Timer() as predicting:
        found = predict(queries).ravel()
    return {
        "seconds": fitting.seconds + predicting.seconds,
        "fit": fitting.seconds,
        "error": relative_error(found, franke(queries)),
    }


def on_survey(library):
    fit, (_, ranks) = fitter(library)
    table = np.loadtxt(SURVEY, delimiter=",", skiprows=1)
    is_unseen = np.random.RandomState(0).rand(len(table)) < 0.1
    seen, unseen = (my_rows(t) if ranks > 1 else t for t in (table[~is_unseen], table[is_unseen]))
    if library in ("scipy", "delaunay"):  # neither can take two values at one site
        sites, site_of = np.unique(seen[:, :2], axis=0, return_inverse=True)
        site_of = site_of.ravel()
        seen = np.column_stack([sites, np.bincount(site_of, seen[:, 2]) / np.bincount(site_of)])
    with Timer() as timer:
        found = fit(seen[:, :2].copy(), seen[:, 2].copy())(unseen[:, :2].copy()).ravel()
    mean_square = total(((found - unseen[:, 2]) ** 2).sum()) / is_unseen.sum()
    return {"seconds": timer.seconds, "RMSE": mean_square**0.5}


def beside_peers(bench, count, dim):
    sizes = {"count": count, "dim": dim}
    one, two = (bench.ours(on_franke, ranks, library="hpcms", **sizes) for ranks in (1, 2))
    ferreus, scipy = (
        bench.peer(on_franke, library=name, **sizes) for name in ("ThinPlateSpline", "scipy")
    )
    peers = {"ferreus_rbf, thin-plate": ferreus, "SciPy, nearest neighbours": scipy}
    bench.beside(f"{count:,} points in {dim}D", one, two, peers)
    bench.target("parallel efficiency", efficiency(one, two), at_least=0.8)
    if ferreus:
        bench.target("times faster than ferreus_rbf", ferreus["seconds"] / two["seconds"], 10)
        bench.target("memory over ferreus_rbf's", two["GB"] / ferreus["GB"], at_most=1)
        bench.target("error over ferreus_rbf's", two["error"] / ferreus["error"], at_most=1)
    return two


def plane(bench):
    """Franke's function: 10⁶ random points fitted, 10⁶ evaluated"""
    ours = beside_peers(bench, bench.size(10**6, 4000), dim=2)
    bench.target("relative error", ours["error"], at_most=1e-6)


def space(bench):
    """The same in three dimensions, with 2·10⁵ points"""
    beside_peers(bench, bench.size(200_000, 2000), dim=3)


def growth(bench):
    """Fitting ten times as many points"""
    count = bench.size(10**6, 1000)
    small, large = (
        bench.ours(on_franke, library="hpcms", count=n, dim=2) for n in (count, 10 * count)
    )
    bench.show(f"{count:,} points", small)
    bench.show(f"{10 * count:,} points", large)
    bench.target("ratio of the fitting times", large["fit"] / small["fit"], at_most=13)
    bench.target("GB over all ranks", large["GB"], at_most=16)


def survey(bench):
    """The Baja California soundings, with a tenth held out"""
    if not SURVEY.exists():
        print(f"skipped: set HPCMS_DATA to a folder that has {SURVEY.name}")
        return
    one, two = (bench.ours(on_survey, ranks, library="hpcms") for ranks in (1, 2))
    libraries = {
        "ferreus_rbf, linear": "Linear",
        "ferreus_rbf, thin-plate": "ThinPlateSpline",
        "SciPy, nearest neighbours": "scipy",
        "SciPy, Delaunay": "delaunay",
    }
    peers = {
        name: bench.peer(on_survey, library=library)
        for name, library in bench.size(libraries, {}).items()
    }
    bench.beside("the Baja survey", one, two, peers, error="RMSE")
    bench.target("RMSE in metres", two["RMSE"], at_most=118)
    for name, peer in peers.items():
        if peer:
            bench.target(f"times faster than {name}", peer["seconds"] / two["seconds"], at_least=1)


if __name__ == "__main__":
    main(__doc__, [plane, space, growth, survey])
