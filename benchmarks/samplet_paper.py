"""Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
coordinates": its tables, and the growth of its assembly time."""

import dataclasses
import warnings

import numpy as np
from harness import DATA, Timer, largest, main, my_rows, start_hpcms, total
from problems import franke, square_grid, surface_points
from samplet_tables import L_SHAPE, SQUARE, SURFACE

# From exact solves with Matérn-3/2 and γ = 0.5: the error on 2049² points, and CG's steps to 1e-6.
ERRORS = [3.68e-1, 5.74e-2, 1.10e-2, 9.17e-4, 1.56e-4, 3.72e-5, 9.12e-6, 2.24e-6, 5.52e-7, 1.31e-7]
STEPS = [7, 15, 26, 35, 40, 41, 40, 40, 40, 40]

# The paper's settings. With them, the blocks between levels are compressed too.
IN_THE_PLANE = {"moments": 5, "admissibility": 2, "threshold": 1e-8}
ON_THE_SURFACE = {"moments": 3, "admissibility": 3, "threshold": 1e-5}
# With a mere accuracy, hpcms chooses the settings, and kernel sums give the right-hand sides.
ACCURACY = 1e-5
RIM = 2.0**-8  # on fine grids most of the error lies this near to the square's boundary
BUNNY = DATA / "stanford-bunny.obj"


def tabulated_franke(points):
    """The function behind Tables 2 to 5, which is not that of formula (22)."""
    return franke(points, lambda x, y: (x - 2) ** 2 / 49 + (y - 2) ** 2 / 10)


def l_grid(level):
    points = square_grid(level + 1) - 0.5
    return points[(points <= 0).any(axis=1)]


def corner_singularity(points):
    angles = (np.arctan2(points[:, 1], points[:, 0]) - np.pi / 4) % (2 * np.pi) + np.pi / 4
    return -(np.hypot(*points.T) ** (2 / 3)) * np.sin((2 * angles - np.pi) / 3)


def square_levels(gamma, count):
    return [(square_grid(level), 2 * gamma * 2.0**-level) for level in range(1, count + 1)]


def residuals_by_level(model, points, exact):
    """Yield what each level of a model without trend leaves. Each is evaluated once."""
    from hpcms.geometry.queries import evaluate_at

    function, partition = model._fitted.function, model._fitted.samples.sites.partition
    for correction in function.corrections:
        alone = dataclasses.replace(function, corrections=[correction])
        yield (exact := exact - evaluate_at(partition, points, alone.values, (1,))[:, 0])


def fit(nu, levels, function, checks, compression, inner=None, truncation=1e-10, **options):
    """`levels` has all ranks' points with their length scale. Without compression, it is exact.

    `inner` may mark some of the `checks`, on which the error is then taken too.
    """
    hpcms = start_hpcms()
    if isinstance(compression, dict):
        compression = hpcms.samplets.Compression(**compression)
    model = hpcms.MultiscaleInterpolator(
        hpcms.Matern(nu),
        trend=None,
        operator="samplet" if compression else "sparse",
        compression=compression,
        truncation=truncation,
        petsc_options={"ksp_rtol": 1e-6, **options},
    )
    levels = [(my_rows(points), function(my_rows(points)), scale) for points, scale in levels]
    with Timer() as timer:
        model.fit_levels(levels)
    checks, reports = my_rows(checks).copy(), model.report_["levels"]
    result = {
        "seconds": timer.seconds,
        "CPU seconds": total(timer.cpu_seconds),
        "points": [level["points"] for level in reports],
        "steps": [level["iterations"] for level in reports],
        "per cent": [100 * level["entries_per_row"] / level["points"] for level in reports],
    }
    exact = function(checks)
    norms = {
        "error": lambda values: total(values @ values) ** 0.5,
        "max error": lambda values: largest(np.abs(values).max(initial=0)),
    }
    if inner is not None:
        norms["inner error"] = lambda values: norms["error"](values[my_rows(inner)])
    for left in residuals_by_level(model, checks, exact):
        for name, norm in norms.items():
            result.setdefault(name, []).append(float(norm(left) / norm(exact)))
    return result


def fit_square(nu, gamma, count, finest_check, as_tabulated=False, compression=IN_THE_PLANE):
    function, checks = tabulated_franke if as_tabulated else franke, square_grid(finest_check)
    inner = np.minimum(checks, 1 - checks).min(axis=1) >= RIM
    return fit(nu, square_levels(gamma, count), function, checks, compression, inner)


def fit_l_shape(gamma, count, finest_check):
    levels = [(l_grid(level), gamma * 2.0**-level) for level in range(1, count + 1)]
    return fit(0.5, levels, corner_singularity, l_grid(finest_check), IN_THE_PLANE)


def fit_surface(nu, count, is_nested, compression=ON_THE_SURFACE):
    """Each level has 16 times the points, and a length scale of 0.8 fill distances: γ = 0.2."""
    from scipy.spatial import KDTree

    sizes = 20 * 16 ** np.arange(count)
    checks = surface_points(BUNNY, max(sizes[-1] * 2_000_000 // 1_310_720, 20_000), seed=0)
    finest = surface_points(BUNNY, sizes[-1], seed=1)
    sets = [finest[:n] if is_nested else surface_points(BUNNY, n, seed=n) for n in sizes]
    fills = [float(KDTree(points).query(checks)[0].max()) for points in sets]
    levels = [(points, 0.8 * fill) for points, fill in zip(sets, fills, strict=True)]
    above_an_ear = checks[checks[:, 1].argmax()] + [0, 0.01, 0]

    def peak(points):
        return 1 / (np.linalg.norm(points - above_an_ear, axis=1) ** 0.25 + 1e-4)

    warnings.filterwarnings("ignore", "the fit misses its data")  # by about the threshold
    # The sums that evaluate the levels are a hundred times as accurate as the matrices.
    ours = fit(nu, levels, peak, checks, compression, truncation=1e-7, pc_type="jacobi")
    return ours | {"fill distance": fills}


def assemble_block_row(level):
    """The blocks of one row of the system (21), with Matérn-3/2 and γ = 1, and their bases."""
    hpcms = start_hpcms()
    settings, entries = hpcms.samplets.Compression(**IN_THE_PLANE), 0
    levels = square_levels(1, level)
    with Timer() as timer:
        rows = hpcms.samplets.SampletBasis(levels[-1][0], settings.moments)
        for points, scale in levels:
            columns = None if len(points) == rows.size else points
            kernel = hpcms.Matern(1.5, scale)
            with hpcms.samplets.SampletMatrix(kernel, rows, columns, compression=settings) as block:
                entries += block.entries
    return {"seconds": timer.cpu_seconds, "points": rows.size, "entries": entries}


def show_levels(*columns):
    """Print a row for each level. A column is a heading, a format and a list."""
    print("level" + "".join(f"{heading:>14}" for heading, _, _ in columns))
    for level in range(len(columns[0][2])):
        cells = (f"{numbers[level]:14{form}}" for _, form, numbers in columns)
        print(f"{level + 1:5}" + "".join(cells), flush=True)


def show_beside_printed(ours, printed, *more):
    show_levels(
        ("points", ",", ours["points"]),
        ("error", ".2e", ours["error"]),
        ("printed", ".2e", printed.errors),
        ("steps", "", ours["steps"]),
        ("printed", "", printed.steps),
        ("% nonzero", ".2g", ours["per cent"]),
        ("printed", ".2g", printed.per_cent),
        *more,
    )


def deviation(found, expected):
    """The largest relative one, over the levels that both have."""
    return max(abs(ours / theirs - 1) for ours, theirs in zip(found, expected, strict=False))


def table(bench):
    """Franke's function on grids, with Matérn-3/2 and γ = 0.5, against exact solves"""
    sizes = {"count": bench.size(10, 4), "finest_check": bench.size(11, 7)}
    ours = bench.ours(fit_square, repeats=1, nu=1.5, gamma=0.5, **sizes)
    show_levels(
        ("error", ".2e", ours["error"]),
        ("exact", ".2e", ERRORS),
        ("steps", "", ours["steps"]),
        ("exact", "", STEPS),
        ("% nonzero", ".2g", ours["per cent"]),
    )
    bench.show("the whole fit", ours)
    bench.target("largest deviation of an error", deviation(ours["error"], ERRORS), at_most=0.1)
    of_counts = np.abs(np.subtract(ours["steps"], STEPS[: sizes["count"]])).max()
    bench.target("of a count", of_counts, at_most=2)


def other_kernels(bench):
    """Tables 2 to 5 to level 7: the paper's compression, and ours, against uncompressed solves"""
    case = {"count": bench.size(7, 5), "finest_check": bench.size(10, 6), "as_tabulated": True}
    print(f"{'':9}{'the last error':>40}{'its steps':>32}{'its % nonzero':>24}")
    names = "paper's", "ours", "exact", "printed"
    print(("  ν     γ" + 4 * "{:>10}" + 7 * "{:>8}").format(*names, *names, *names[:2], names[3]))
    deviations, last = [], case["count"] - 1
    for (nu, gamma), printed in list(SQUARE.items())[: bench.size(None, 1)]:
        runs = [
            bench.ours(fit_square, repeats=1, nu=nu, gamma=gamma, compression=compression, **case)
            for compression in (IN_THE_PLANE, ACCURACY, None)
        ]
        row = [*(run["error"][-1] for run in runs), printed.errors[last]]
        row += [*(run["steps"][-1] for run in runs), printed.steps[last]]
        row += [*(run["per cent"][-1] for run in runs[:2]), printed.per_cent[last]]
        form = "{:3} {:5}" + 4 * "{:10.2e}" + 4 * "{:8}" + 3 * "{:8.2g}"
        print(form.format(nu, gamma, *row), flush=True)
        deviations += [deviation(run["error"], runs[-1]["error"]) for run in runs[:2]]
    bench.target("largest deviation from an exact error", max(deviations), at_most=0.1)


def l_shape(bench):
    """Table 7: a corner singularity on the L-shaped domain, with Matérn-1/2"""
    sizes = {"count": bench.size(8, 3), "finest_check": bench.size(10, 5)}
    for gamma, printed in list(L_SHAPE.items())[: bench.size(None, 1)]:
        ours = bench.ours(fit_l_shape, repeats=1, gamma=gamma, **sizes)
        # The printed ℓ∞ errors are not divided by the largest value, which is at the far corner.
        absolute = np.abs(corner_singularity(np.full((1, 2), -0.5))) * ours["max error"]
        worst = ("max error", ".2e", absolute), ("printed", ".2e", printed.max_errors)
        show_beside_printed(ours, printed, *worst)
        bench.show(f"γ = {gamma}", ours)
        of_errors = deviation(ours["error"], printed.errors)
        bench.target("largest deviation of an error", of_errors, at_most=0.1)


def on_the_surface(bench, nu, count):
    if bench.quick and not BUNNY.exists():
        return
    for is_nested in bench.size((True, False), (False,)):
        ours = bench.ours(
            fit_surface, repeats=1, nu=nu, count=bench.size(count, 2), is_nested=is_nested
        )
        fills = "fill distance", ".2g", ours["fill distance"]
        show_beside_printed(ours, SURFACE[nu, is_nested], fills)
        bench.show("nested" if is_nested else "not nested", ours)
        # The fill distance falls fourfold. On its scan, the paper gains 5.2 to 7.3 a level.
        gain = np.exp(-np.diff(np.log(ours["error"])).mean())
        bench.target("mean gain of a level", gain, at_least=4)


def surface(bench):
    """Table 9 to level 4: a peak beside the Stanford bunny, with Matérn-1/2 on random levels"""
    on_the_surface(bench, 0.5, 4)


def on_ten_grids(bench, nu, gammas):
    case = {"count": bench.size(10, 4), "finest_check": bench.size(11, 6), "as_tabulated": True}
    for gamma in gammas[: bench.size(None, 1)]:
        ours = bench.ours(fit_square, repeats=1, nu=nu, gamma=gamma, compression=ACCURACY, **case)
        printed = SQUARE[nu, gamma]
        show_beside_printed(ours, printed, ("inner error", ".2e", ours["inner error"]))
        bench.show(f"γ = {gamma}", ours)
        bench.target(
            "last steps over the printed", ours["steps"][-1] / printed.steps[-1], at_most=1.2
        )
        # From level 7 on, the printed errors are below those of exact solves on the whole square.
        sixth = min(6, case["count"]) - 1
        of_error = deviation([ours["error"][sixth]], [printed.errors[sixth]])
        bench.target("deviation of the sixth error", of_error, at_most=0.1)


def table_2(bench):
    """Matérn-3/2 with γ = 0.25 and 0.5 on ten grids, with our compression"""
    on_ten_grids(bench, 1.5, (0.25, 0.5))


def table_3(bench):
    """Matérn-3/2 with γ = 0.75 and 1 on ten grids, with our compression"""
    on_ten_grids(bench, 1.5, (0.75, 1.0))


def table_4(bench):
    """Matérn-5/2 with γ = 0.25 and 0.5 on ten grids, with our compression"""
    on_ten_grids(bench, 2.5, (0.25, 0.5))


def table_5(bench):
    """Matérn-5/2 with γ = 0.75 and 1 on ten grids, with our compression"""
    on_ten_grids(bench, 2.5, (0.75, 1.0))


def table_9(bench):
    """Matérn-1/2 on up to 1,310,720 random points of the Stanford bunny"""
    on_the_surface(bench, 0.5, 5)


def table_10(bench):
    """Matérn-3/2 on up to 1,310,720 random points of the Stanford bunny"""
    on_the_surface(bench, 1.5, 5)


def figure_2(bench):
    """The CPU time on one core to assemble the whole system (21), against N logᵅ N"""
    print("level      points  entries a point  seconds    GB  over N log N  log² N  log³ N, in ns")
    sizes, times, seconds, entries = [], [], 0, 0
    for level in range(1, bench.size(10, 4) + 1):
        row = bench.on_one_core(assemble_block_row, repeats=1, level=level)
        size, seconds, entries = row["points"], seconds + row["seconds"], entries + row["entries"]
        rates = 1e9 * seconds / size / np.log2(size) ** np.arange(1, 4)
        form = "{:5} {:11,} {:16.0f} {:8.3g} {:5.1f} {:13.0f} {:7.0f} {:7.1f}"
        print(form.format(level, size, entries / size, seconds, row["GB"], *rates), flush=True)
        sizes.append(size)
        times.append(seconds)
    power = np.polyfit(np.log(np.log(sizes[-3:])), np.log(np.divide(times, sizes)[-3:]), 1)[0]
    bench.target("α over the last three levels", power, at_most=3)


CASES = [table, other_kernels, l_shape, surface]
LONG_CASES = [table_2, table_3, table_4, table_5, table_9, table_10, figure_2]

if __name__ == "__main__":
    main(__doc__, CASES + LONG_CASES)
