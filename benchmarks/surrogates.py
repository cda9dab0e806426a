"""Adaptive sparse grids beside Tasmanian's best variant, at equal runs and at equal error."""

import time
import warnings
import zlib

import numpy as np
import tasmanian_peer
from harness import PEER_PYTHON, has_pypi_peers, main, start_hpcms
from simulators import FAMILIES, ROUGH, SMOOTH, evaluation_times, random_points, simulator

BUDGETS = 300, 3000, 30_000
GAINS = dict(zip(BUDGETS, (4, 8, 15), strict=True))


def fitted(f, bounds, budget):
    warnings.simplefilter("ignore", UserWarning)
    return start_hpcms().AdaptiveSparseGrid(bounds, budget=budget).fit(f)


def by_hpcms(name, budget, failing_seed=None):
    f, bounds = simulator(name)
    inside, x = [0.0], random_points(bounds)

    def timed(point):
        start = time.perf_counter()
        has_failed = failing_seed is not None and zlib.crc32(point, failing_seed) % 50 == 0
        value = f(point) * np.nan if has_failed else f(point)
        inside[0] += time.perf_counter() - start
        return value

    fitted(f, bounds, 4 * len(bounds))  # the imports are before the clock, as the peer's are
    start = time.perf_counter()
    model = fitted(timed, bounds, budget)
    own = time.perf_counter() - start - inside[0]
    error = np.linalg.norm(model.predict(x) - f(x)) / np.linalg.norm(f(x))
    found = {
        "seconds": own,
        "error": max(error, 1e-16),
        "estimate": model.report_["estimated_error"],
    }
    return found | evaluation_times(model.predict, model.predict, bounds)


def busy_ranks(budget, lengths):
    """Fit with runs that sleep between 3 and 300 ms, so that eight ranks need no eight cores."""
    f, bounds = simulator("piston")

    def slow(point):
        draw = zlib.crc32(point) / 2**32
        time.sleep(0.003 * 100 ** (draw if lengths == "spread" else draw < 0.1))
        return f(point)

    report = fitted(slow, bounds, budget).report_
    return {"seconds": report["seconds"], "busy": report["busy"]}


def _at(rows, runs, column):
    """Interpolate a curve in logarithms. One that ends early keeps its last value."""
    logs = np.log(rows)
    return float(np.exp(np.interp(np.log(runs), logs[:, 0], logs[:, column])))


def _beside_tasmanian(bench, name, budgets):
    """Print and return our runs at each budget, each with the ratios to Tasmanian's best."""
    runs = {n: bench.on_one_core(by_hpcms, name=name, budget=n) for n in budgets}
    curves = {}
    if has_pypi_peers():
        arguments = {"name": name, "budget": budgets[-1]}
        curves = bench.on_one_core(tasmanian_peer.curves, PEER_PYTHON, 1, **arguments)["curves"]
    else:
        bench.go_on_without("the peers from PyPI", PEER_PYTHON)
    for budget, run in runs.items():
        line = f"{name:13}{budget:7}{run['error']:9.1e}{run['error'] / run['estimate']:9.2f}"
        if curves:
            best = min(curves, key=lambda variant: _at(curves[variant], budget, 1))
            run["gain"] = _at(curves[best], budget, 1) / run["error"]
            run["work"] = run["seconds"] / _at(curves[best], budget, 2)
            line += f"{run['gain']:10.3g}{run['work']:10.1f}"
            line += _at_equal_error(bench, name, budget, run, curves) + f"  {best}"
        print(line, flush=True)
    return runs


def _at_equal_error(bench, name, budget, run, curves):
    """Compare with Tasmanian's first grid that is as good, if it has one."""
    reached = [
        (row[0], key) for key, rows in curves.items() for row in rows if row[1] <= run["error"]
    ]
    if not reached:
        return f"{'never':>10}{'':16}"
    runs, variant = min(reached)
    arguments = {"name": name, "variant": variant, "runs": runs}
    peer = bench.on_one_core(tasmanian_peer.evaluation, PEER_PYTHON, 1, **arguments)
    run["runs"] = runs / budget
    run["faster"] = [peer[key] / run[key] for key in ("one", "many")]
    return "{:10.1f}{:8.1f}{:8.1f}".format(run["runs"], *run["faster"])


def _table(bench, names, budgets):
    print(
        f"{'':29}{'':9}Tasmanian  our own   at equal error, Tasmanian's\n"
        f"{'function':13}   runs    error over est.  error x    work x    runs x   one x  10⁴ x"
    )
    found = {name: _beside_tasmanian(bench, name, budgets) for name in names}
    ratios = [run["error"] / run["estimate"] for runs in found.values() for run in runs.values()]
    bench.target("least error over its estimate", min(ratios), at_least=0.1)
    bench.target("largest error over its estimate", max(ratios), at_most=5)
    return found if has_pypi_peers() else {}


def _judge_gains(bench, found, smooth, rough):
    def gains(names):
        return [run["gain"] for name in names for run in found.get(name, {}).values()]

    if gains(smooth):
        bench.target("least gain on a smooth function", min(gains(smooth)), at_least=0.7)
    if gains(rough):
        bench.target("least gain on a rough function", min(gains(rough)), at_least=0.5)


def standard(bench):
    """The field's usual test functions, on one core"""
    budgets = bench.size(BUDGETS, BUDGETS[:1])
    found = _table(bench, bench.size([*SMOOTH, *ROUGH], ["piston"]), budgets)
    _judge_gains(bench, found, SMOOTH, set(ROUGH) - {"sobol_g"})
    if not (smooth := [found[name] for name in SMOOTH if name in found]):
        return
    for budget in budgets:
        gain = _geometric_mean([runs[budget]["gain"] for runs in smooth])
        bench.target(f"mean gain at {budget:,} runs", gain, at_least=GAINS[budget])
    work = _geometric_mean([runs[budgets[-1]]["work"] for runs in smooth])
    bench.target(f"own work over Tasmanian's at {budgets[-1]:,} runs", work, at_most=5)
    if faster := [run["faster"] for runs in smooth for run in runs.values() if "faster" in run]:
        for what, least in zip(("one point", "10⁴ points"), np.min(faster, axis=0), strict=True):
            bench.target(f"least speed-up at {what}", least, at_least=1)


def families(bench):
    """Ridge, radial, PDE and kinked functions with random parameters, on one core"""
    names = [f"{family}-{seed}" for family in FAMILIES for seed in range(3)]
    found = _table(bench, bench.size(names, names[:1]), bench.size(BUDGETS[:2], BUDGETS[:1]))
    _judge_gains(bench, found, names[:-3], names[-3:])


def failures(bench):
    """The error when 2 % of the runs fail at random, over that without failures"""
    growths = []
    for budget in bench.size(BUDGETS[:2], BUDGETS[:1]):
        for name in bench.size([*SMOOTH, "continuous", "oblique_kink", "robot_arm"], ["piston"]):
            clean, *failing = (
                bench.on_one_core(by_hpcms, repeats=1, name=name, budget=budget, failing_seed=seed)
                for seed in (None, *range(bench.size(3, 1)))
            )
            growths += (own := [run["error"] / clean["error"] for run in failing])
            print(f"{name:13}{budget:7}{clean['error']:9.1e}", *(f"{each:6.2f}" for each in own))
    bench.target("mean growth of the error", _geometric_mean(growths), at_most=3)
    bench.target("largest growth of the error", max(growths), at_most=3)


def uneven(bench):
    """Eight ranks, with run times that spread over two decades, or are long one time in ten"""
    for lengths in "spread", "few slow":
        run = bench.ours(busy_ranks, 8, 1, budget=bench.size(2000, 60), lengths=lengths)
        bench.target(f"busy share, {lengths}", run["busy"], at_least=0.85)


def _geometric_mean(numbers):
    return float(np.exp(np.mean(np.log(numbers))))


CASES = [standard, failures]

if __name__ == "__main__":
    main(__doc__, [standard, families, failures, uneven])
