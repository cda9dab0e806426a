"""Fixed sparse grids of up to two billion points."""

import numpy as np
from harness import Timer, efficiency, main, my_rows, relative_error, start_hpcms
from problems import sobolev_kernel

QUERIES = 96  # so many points share one table of basis functions, and one pass over the surpluses


def wave(points):
    """Return a function that is not a product, and in which all variables interact."""
    return np.cos(points @ (1 / np.arange(1, points.shape[1] + 1)))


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


def by_surpluses(m, level):
    start_hpcms()
    x = my_rows(queries(QUERIES, m))
    with Timer() as fitting:
        model = model_for(m, level, "surplus").fit(wave)
    with Timer() as evaluating:
        found = model.predict(x)
    return {
        "seconds": fitting.seconds,
        "points": model.report_["points"],
        "ns a point": 1e9 * fitting.seconds / model.report_["points"],
        "evaluation": evaluating.seconds,
        "error": relative_error(found, wave(x)),
        "estimated error": model.report_["estimated_error"],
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


if __name__ == "__main__":
    main(__doc__, [two_ranks, streaming, billions])
