"""One exponential kernel on 10⁵ points, beside ferreus_rbf; and its leave-one-out residuals."""

from harness import Timer, efficiency, main, relative_error, start_hpcms
from main_job import fitter, fitter_of
from problems import franke, random_points

SCALE = 1 / 3  # ferreus_rbf's exponential kernel is exp(-3r), and has no trend
TOLERANCE = 4e-8  # for a residual no larger than the peer's at its defaults


def on_franke(library, count, dim):
    if library == "hpcms":
        hpcms = start_hpcms()
        model = hpcms.KernelInterpolator(hpcms.Matern(0.5, SCALE), trend=None, tolerance=TOLERANCE)
        fit, place = fitter_of(model)
    else:
        fit, place = fitter("Exponential")
    points, queries = (random_points(count, dim, seed, *place) for seed in (0, 1))
    values = franke(points)
    with Timer() as timer:
        predict = fit(points, values)
        found = predict(queries).ravel()
    return {
        "seconds": timer.seconds,
        "residual": relative_error(predict(points).ravel(), values),
        "error": relative_error(found, franke(queries)),
    }


def left_out(count):
    hpcms = start_hpcms()
    model = hpcms.KernelInterpolator(hpcms.Matern(0.5, SCALE))
    points = random_points(count, 2, 0, model.comm.rank, model.comm.size)
    model.fit(points, franke(points))
    with Timer() as factoring:
        exact = model.leave_one_out(points)
    with Timer() as local:
        near = model.leave_one_out(points, neighbours=60)
    return {
        "seconds": factoring.seconds,
        "from 60 neighbours": local.seconds,
        "difference": relative_error(near, exact),
    }


def beside_ferreus(bench, dim):
    sizes = {"count": bench.size(100_000, 4000), "dim": dim}
    one, two = (bench.ours(on_franke, ranks, library="hpcms", **sizes) for ranks in (1, 2))
    ferreus = bench.peer(on_franke, library="ferreus", **sizes)
    bench.beside(f"one length scale in {dim}D", one, two, {"ferreus_rbf": ferreus})
    bench.target("parallel efficiency", efficiency(one, two), at_least=0.8)
    if ferreus:
        bench.target("times faster than ferreus_rbf", ferreus["seconds"] / two["seconds"], 2)
        bench.target(
            "residual over ferreus_rbf's", two["residual"] / ferreus["residual"], at_most=1
        )


def plane(bench):
    """Franke's function with exp(-3r): 10⁵ random points fitted, 10⁵ evaluated"""
    beside_ferreus(bench, 2)


def space(bench):
    """The same in three dimensions"""
    beside_ferreus(bench, 3)


def residuals(bench):
    """Leave-one-out residuals by selected inversion, and from nearest neighbours"""
    count = bench.size(20_000, 1000)
    bench.show(f"{count:,} points", bench.ours(left_out, repeats=1, count=count))


if __name__ == "__main__":
    main(__doc__, [plane, space, residuals])
