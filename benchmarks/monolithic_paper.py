"""Lot and Rieger's monolithic solver: their Figures 1 to 5, and its time beside the sequential."""

import warnings

import numpy as np
from critical_path import COUNTS, traced
from harness import ROOT, Timer, main, my_rows, relative_error, start_hpcms, total
from problems import franke, random_points
from wendland_paper import grid_levels, support

THRESHOLDS = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16]
TRACED = {
    "sequential": {},
    "monolithic": {"solver": "monolithic"},
    "exact sweeps": {"solver": "monolithic", "petsc_options": {"ksp_rtol": 1e-6}},
    "T = 6": {"solver": "monolithic", "threshold": 6},
}


def exact_operator(sets):
    """M, with sparse LU factors of SciPy's in place of the inverses."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, splu
    from scipy.spatial import cKDTree

    def block(row, column):
        trees, radius = (cKDTree(sets[row]), cKDTree(sets[column])), support(column + 1)
        pairs = trees[0].sparse_distance_matrix(trees[1], radius, output_type="ndarray")
        r, shape = pairs["v"] / radius, (len(sets[row]), len(sets[column]))
        return sparse.csc_matrix(((1 - r) ** 4 * (4 * r + 1), (pairs["i"], pairs["j"])), shape)

    levels = range(len(sets))
    own = splu(sparse.block_diag([block(k, k) for k in levels[:-1]], "csc"))
    below = stacked(sets, block)
    return LinearOperator(
        below.shape, lambda x: below @ own.solve(x), lambda y: own.solve(below.T @ y)
    )


def stacked(sets, block):
    """The blocks below the diagonal, without the last level's columns, which are zero."""
    from scipy import sparse

    count = len(sets)
    rows = [[block(r, c) if c < r else None for c in range(count - 1)] for r in range(1, count)]
    return sparse.bmat(rows, "csr")


def norms(count, thresholds):
    """‖M‖, and for each T the distance of hpcms's M(T) from M and its share of M's entries."""
    hpcms = start_hpcms()
    from mpi4py.MPI import COMM_SELF
    from scipy.sparse.linalg import aslinearoperator, svds

    from hpcms.methods.multiscale.lagrange import thresholded
    from hpcms.methods.samples import Samples
    from hpcms.methods.solver.level_solver import LevelSolver
    from hpcms.methods.solver.level_systems import SystemBuilder

    def norm(operator):
        return float(svds(operator, 1, tol=1e-4, random_state=0)[1][0])

    levels = [
        (Samples.distinct(COMM_SELF, points, values[:, None])[0], hpcms.Wendland(1, scale))
        for points, values, scale in grid_levels(count)
    ]
    systems = list(
        SystemBuilder(LevelSolver(None, {}, None, None, "auto", 1e-10), 0.0).given(levels)
    )
    sets = [system.centres.points for system in systems]
    whole, sizes = exact_operator(sets), np.array(list(map(len, sets)))
    found = {"norm": norm(whole), "errors": [], "fill": []}
    for threshold in thresholds:
        columns = thresholded(systems, threshold)
        cut = stacked(sets, lambda row, column: columns[column][1][row])  # noqa: B023
        is_whole = cut.nnz == (entries := sizes[1:] @ np.cumsum(sizes)[:-1])
        found["errors"].append(
            0 if is_whole else norm(whole - aslinearoperator(cut)) / found["norm"]
        )
        found["fill"].append(cut.nnz / entries)
    return found


def draw(by_count, thresholds, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4), layout="constrained")
    growth, error, fill = figure.subplots(1, 3)
    counts, cuts = np.array(list(by_count)), np.array(thresholds)
    growth.semilogy(counts, [found["norm"] for found in by_count.values()], "o-", label="hpcms")
    growth.semilogy(counts, 0.48 * np.exp(0.78 * counts), "k:", label="0.48 exp(0.78 L)")
    for count, found in by_count.items():
        if found["errors"]:
            error.semilogy(cuts, np.ma.masked_equal(found["errors"], 0), "o-", label=f"L = {count}")
            fill.semilogy(cuts, found["fill"], "o-", label=f"L = {count}")
    error.semilogy(cuts, 0.77 * np.exp(-0.69 * cuts), "k:", label="0.77 exp(−0.69 T)")
    titles = "‖M‖", "‖M − M(T)‖ / ‖M‖", "entries of M(T) over those of M"
    for axes, title, label in zip(figure.axes, titles, "LTT", strict=True):
        axes.set(title=title, xlabel=label)
        axes.legend()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def figures(bench):
    """Figures 1 to 3: the norm of M against L; the error and the fill of M(T) against T"""
    thresholds = bench.size(THRESHOLDS, [2, 4, 6])
    by_count = {
        count: bench.ours(norms, 1, 1, count=count, thresholds=thresholds * (3 <= count <= 7))
        for count in bench.size(range(2, 10), (3, 4))
    }
    print(f"  L     ‖M‖   paper  T = {', '.join(map(str, thresholds))}")
    for count, found in by_count.items():
        print(f"{count:3} {found['norm']:7.2f} {0.48 * np.exp(0.78 * count):7.2f}")
        for name in ("errors", "fill") if found["errors"] else ():
            print(f"{name:>19}  {' '.join(f'{figure:.2e}' for figure in found[name])}")
    norm_slope = np.polyfit(list(by_count), np.log([f["norm"] for f in by_count.values()]), 1)[0]
    last = [found["errors"] for found in by_count.values() if found["errors"]][-1]
    print(f"‖M‖ grows as exp({norm_slope:.2f} L); the paper draws 0.78")
    for known in (6, len(thresholds)):
        cuts = thresholds[:known]
        slope = np.polyfit(cuts, np.log(last[:known]), 1)[0]
        print(f"up to T = {cuts[-1]}, the error falls as exp({slope:.2f} T); it draws -0.69")
    if not bench.quick:
        draw(by_count, thresholds, ROOT / "build" / "monolithic.png")


def fit(count, **settings):
    """On that many grids; or with more than 20, on so many random points."""
    hpcms = start_hpcms()
    model = hpcms.MultiscaleInterpolator(hpcms.Wendland(1), trend=None, **settings)
    checks = random_points(10**5, 2, 1)
    if count > 20:
        points = my_rows(random_points(count, 2, 0))
        run, data = model.fit, (points, franke(points))
    else:
        run, data = model.fit_levels, (grid_levels(count),)
    with Timer() as timer, warnings.catch_warnings():
        warnings.simplefilter("ignore", hpcms.FitWarning)  # a threshold is meant to cost accuracy
        run(*data)
    phases = {phase["phase"]: phase["seconds"] for phase in model.report_["phases"]}
    return {
        "seconds": timer.seconds,
        "CPU seconds": total(timer.cpu_seconds),
        **{name: phases[name] for name in ("threshold", "sweeps", "block solve") if name in phases},
        "error": relative_error(model.predict(my_rows(checks)), franke(my_rows(checks))),
        "values": model.predict(checks[:1000]).tolist(),
    }


def compare(bench, count, ranks, thresholds=()):
    """Return the monolithic solver's time over the sequential one's."""
    first, second = (
        bench.ours(fit, ranks, count=count, solver=solver)
        for solver in ("sequential", "monolithic")
    )
    what = f"{count:,} {'points' if count > 20 else 'grids'}, {ranks} ranks"
    bench.show(f"{what}, sequential", first)
    bench.show(f"{what}, monolithic", second)
    for threshold in thresholds:
        cut = bench.ours(fit, ranks, 1, count=count, solver="monolithic", threshold=threshold)
        bench.show(f"{what}, T = {threshold}", cut)
    difference = np.abs(np.subtract(first["values"], second["values"])).max()
    bench.target("largest difference of the solvers", difference, at_most=1e-6)
    return second["seconds"] / first["seconds"]


def solvers(bench):
    """Both solvers, on Franke's function"""
    compare(bench, bench.size(8, 4), 2, bench.size([6, 12, 20], [6]))
    for ranks in bench.size((1, 2), (1,)):
        ratio = compare(bench, bench.size(11, 5), ranks)
        bench.target(f"monolithic over sequential, {ranks} ranks", ratio, at_most=2)
    if not bench.quick:
        print(f"  monolithic over sequential: {compare(bench, 10**5, 2):.3g}")


def traced_fits(count):
    hpcms, found = start_hpcms(), {}
    levels, checks = grid_levels(count), my_rows(random_points(10**5, 2, 1))
    for name, settings in TRACED.items():
        with traced() as (comm, trace), warnings.catch_warnings():
            warnings.simplefilter("ignore", hpcms.FitWarning)
            model = hpcms.MultiscaleInterpolator(
                hpcms.Wendland(1), trend=None, operator="sparse", comm=comm, **settings
            )
            model.fit_levels(levels)
        counts = trace.longest()
        found[name] = counts | {"error": relative_error(model.predict(checks), franke(checks))}
    return found


def critical_path(bench):
    """For Figures 4 and 5: the reductions and the work on the critical path, on 1 to 64 ranks"""
    count, alone = bench.size(9, 5), {}
    print(f"{count} grids; the efficiency is one rank's work over the ranks times the path's")
    print(f"ranks {'solver':12}", *(f"{name:>9}" for name in (*COUNTS, "error")), "efficiency")
    for ranks in bench.size((1, 2, 4, 8, 16, 32, 64), (1, 4)):
        found = bench.ours(traced_fits, ranks, 1, count=count)
        for name in TRACED:
            figures = [found[name][key] for key in (*COUNTS, "error")]
            work = found[name]["entries"] + found[name]["terms"] + found[name]["forming"]
            efficiency = alone.setdefault(name, work) / (ranks * work)
            row = [f"{n:9.0f}" for n in figures[:3]] + [f"{n:9.2e}" for n in figures[3:]]
            print(f"{ranks:5} {name:12}", *row, f"{efficiency:10.2f}", flush=True)
    ratio = found["monolithic"]["global"] / found["sequential"]["global"]
    bench.target("global reductions over the sequential solver's", ratio, at_most=1)


CASES = [figures, solvers]
LONG_CASES = [critical_path]

if __name__ == "__main__":
    main(__doc__, CASES + LONG_CASES)
