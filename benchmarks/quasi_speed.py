"""Quasi-interpolation of a million values, beside the multiscale interpolation of numbers."""

import problems
from harness import Timer, efficiency, main, relative_error, start_hpcms

FIELDS = {None: "waves", "rotations": "rotations", "spd": "tensors"}


def fit_and_evaluate(method, count, **settings):
    model = getattr(start_hpcms(), method)(**settings)
    field = getattr(problems, FIELDS[settings.get("manifold")])
    place = model.comm.rank, model.comm.size
    points, queries = (1.9 * problems.random_points(count, 2, s, *place) - 0.95 for s in (0, 1))
    values = field(points)
    with Timer() as fitting:
        model.fit(points, values)
    with Timer() as predicting:
        found = model.predict(queries)
    return {
        "seconds": fitting.seconds + predicting.seconds,
        "fit": fitting.seconds,
        "error": relative_error(found, field(queries)),
    }


def million(bench):
    """Random points in a square, fitted with the defaults and evaluated at as many others"""
    count = bench.size(10**6, 2000)
    # An overlap keeps the multiscale fit to its linear systems, which quasi-interpolation saves.
    solving = bench.ours(fit_and_evaluate, method="MultiscaleInterpolator", count=count, overlap=6)
    bench.show("numbers, MultiscaleInterpolator with kernels alone", solving)
    seconds = {}
    for manifold, bound in {None: None, "rotations": 15, "spd": 40}.items():
        job = {"method": "QuasiInterpolator", "count": count, "manifold": manifold}
        job["repeats"] = 1 if manifold else None  # these take minutes
        one = None if bench.quick else bench.ours(fit_and_evaluate, 1, **job)
        two = bench.ours(fit_and_evaluate, **job)
        bench.show(f"{manifold or 'numbers'}, one rank", one)
        bench.show(f"{manifold or 'numbers'}, two ranks", two)
        seconds[manifold] = two["seconds"]
        if manifold:
            bench.target("time over the numbers'", two["seconds"] / seconds[None], at_most=bound)
        else:
            bench.target("times faster", solving["seconds"] / two["seconds"], at_least=1)
        if one:
            bench.target("parallel efficiency", efficiency(one, two), at_least=0.85)


if __name__ == "__main__":
    main(__doc__, [million])
