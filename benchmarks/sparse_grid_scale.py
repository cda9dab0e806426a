"""Sparse grids of up to two billion points, and beside Tasmanian."""

from itertools import product

import numpy as np
from harness import Timer, efficiency, main, my_rows, relative_error, start_hpcms
from problems import sobolev_kernel

QUERIES = 96  # so many points share one table of basis functions, and one pass over the surpluses


def wave(points):
    """Return a function that is not a product, and in which all variables interact."""
    return np.cos(points @ (1 / np.arange(1, points.shape[1] + 1)))


def bubble(points):
    """Return the wave, damped to zero on the faces as Tasmanian's interior grid assumes."""
    values = wave(points)
    for x in points.T:
        values *= 4 * x * (1 - x)
    return values


def model_for(m, level, method):
    hpcms = start_hpcms()
    factor = hpcms.Factor.dyadic(sobolev_kernel(hpcms, 1))
    return hpcms.SparseGridInterpolator([factor] * m, level, method=method)


def queries(count, m):
    return np.random.default_rng(0).random((count, m))


def streamed(m, level):
    model, x = model_for(m, level, "combination"), my_rows(queries(QUERIES, m))
    with Timer() as timer:
        found = model.stream(wave, x)
    error = relative_error(found, wave(x))
    return {"seconds": timer.seconds, "subproblems": model.plan()["subproblems"], "error": error}


def by_surpluses(m, level, function="wave", count=QUERIES):
    start_hpcms()
    f, x = globals()[function], my_rows(queries(count, m))
    with Timer() as fitting:
        model = model_for(m, level, "surplus").fit(f)
    with Timer() as evaluating:
        found = model.predict(x)
    return {
        "seconds": fitting.seconds,
        "points": model.report_["points"],
        "ns a point": 1e9 * fitting.seconds / model.report_["points"],
        "evaluation": evaluating.seconds,
        "error": relative_error(found, f(x)),
        "estimated error": model.report_["estimated_error"],
    }


def by_tasmanian(m, level, function, count):
    import Tasmanian

    f, x = globals()[function], queries(count, m)
    with Timer() as fitting:
        grid = Tasmanian.makeLocalPolynomialGrid(m, 1, level, 2, "localp-zero")
        grid.setDomainTransform(np.array([[0.0, 1.0]] * m))
        grid.loadNeededValues(f(grid.getNeededPoints())[:, None])
    with Timer() as evaluating:
        found = grid.evaluateBatch(x)[:, 0]
    return {
        "seconds": fitting.seconds,
        "points": grid.getNumPoints(),
        "evaluation": evaluating.seconds,
        "error": relative_error(found, f(x)),
    }


def streaming(bench):
    """The combination technique for m = 18, J = 8, keeping no surpluses"""
    run = bench.ours(streamed, repeats=1, m=18, level=bench.size(8, 5))
    bench.show("hpcms, two ranks", run)
    bench.target("GB over all ranks", run["GB"], at_most=4)


def two_ranks(bench):
    """The combination technique for m = 12, J = 8"""
    one, two = (bench.ours(streamed, ranks, m=12, level=bench.size(8, 3)) for ranks in (1, 2))
    bench.show("one rank", one)
    bench.show("two ranks", two)
    bench.target("parallel efficiency", efficiency(one, two), at_least=0.9)


def billions(bench):
    """The surplus method for m = 18, J = 7 and 9"""
    small, large = (
        bench.ours(by_surpluses, repeats=1, m=18, level=level)
        for level in bench.size((7, 9), (2, 4))
    )
    bench.show("the smaller grid", small)
    bench.show("the larger grid", large)
    bench.target("GB over all ranks", large["GB"], at_most=20)
    bench.target("ratio of the times a point", large["ns a point"] / small["ns a point"], at_most=2)


def tasmanian(bench):
    """A surplus fit, beside making and loading a quadratic local grid; then 1,000 evaluations"""
    grids = bench.size([(6, 8), (12, 6)], [(3, 4)])
    for (m, level), function in product(grids, ("wave", "bubble")):
        case = {"m": m, "level": level, "function": function, "count": 1000}
        one, ours = (bench.ours(by_surpluses, ranks, **case) for ranks in (1, 2))
        peer = bench.peer(by_tasmanian, **case)
        bench.beside(f"grid m = {m}, J = {level}, {function}", one, ours, {"Tasmanian": peer})
        if peer:
            bench.target("difference in points", abs(peer["points"] - ours["points"]), at_most=0)
            bench.target("times faster", peer["seconds"] / ours["seconds"], at_least=3)


if __name__ == "__main__":
    main(__doc__, [tasmanian, two_ranks, streaming, billions])
