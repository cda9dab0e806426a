"""Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
coordinates": its tests, with its compression."""

import warnings

import numpy as np
from harness import DATA, Timer, errors_by_level, main, my_rows, start_hpcms
from problems import franke, square_grid, surface_points

# From exact solves with Matérn-3/2 and γ = 0.5: the error on 2049² points, and CG's steps to 1e-6.
ERRORS = [3.68e-1, 5.74e-2, 1.10e-2, 9.17e-4, 1.56e-4, 3.72e-5, 9.12e-6, 2.24e-6, 5.52e-7, 1.31e-7]
STEPS = [7, 15, 26, 35, 40, 41, 40, 40, 40, 40]

# Tables 2 to 5, by ν and γ: the error at level 5, and the steps at level 7.
PRINTED = {
    (1.5, 0.25): (1.48e-3, 10),
    (1.5, 0.5): (2.51e-4, 39),
    (1.5, 0.75): (1.09e-4, 98),
    (1.5, 1.0): (5.75e-5, 195),
    (2.5, 0.25): (1.00e-3, 10),
    (2.5, 0.5): (1.49e-4, 48),
    (2.5, 0.75): (6.14e-5, 157),
    (2.5, 1.0): (3.96e-5, 403),
}
# Table 7, by γ.
L_ERRORS = {
    0.5: [4.37e-2, 1.38e-2, 5.33e-3, 1.83e-3, 5.88e-4, 1.85e-4, 5.84e-5, 1.84e-5],
    1.0: [3.39e-2, 1.27e-2, 4.15e-3, 1.29e-3, 3.97e-4, 1.22e-4, 3.79e-5, 1.13e-5],
}
# The printed counts are no oracle: at the first level with γ = 1, CG on the exact matrix takes 12.
L_STEPS = {0.5: [8, 15, 22, 25, 27, 28, 28, 28], 1.0: [9, 21, 37, 54, 69, 77, 79, 79]}

IN_THE_PLANE = {"moments": 5, "admissibility": 2, "threshold": 1e-8}
ON_THE_SURFACE = {"moments": 3, "admissibility": 3, "threshold": 1e-5}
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


def fit(nu, levels, function, checks, compression, **options):
    """`levels` has all ranks' points with their length scale. Without compression, it is exact."""
    hpcms = start_hpcms()
    model = hpcms.MultiscaleInterpolator(
        hpcms.Matern(nu),
        trend=None,
        operator="samplet" if compression else "sparse",
        compression=compression and hpcms.samplets.Compression(**compression),
        petsc_options={"ksp_rtol": 1e-6, **options},
    )
    levels = [(my_rows(points), function(my_rows(points)), scale) for points, scale in levels]
    with Timer() as timer:
        model.fit_levels(levels)
    checks, reports = my_rows(checks).copy(), model.report_["levels"]
    return {
        "seconds": timer.seconds,
        "errors": errors_by_level(model, checks, function(checks)),
        "steps": [level["iterations"] for level in reports],
        "entries": [level["entries_per_row"] for level in reports],
    }


def fit_square(nu, gamma, count, finest_check, as_tabulated=False, compression=IN_THE_PLANE):
    levels = [(square_grid(level), 2 * gamma * 2.0**-level) for level in range(1, count + 1)]
    function = tabulated_franke if as_tabulated else franke
    return fit(nu, levels, function, square_grid(finest_check), compression)


def fit_l_shape(gamma, count, finest_check):
    levels = [(l_grid(level), gamma * 2.0**-level) for level in range(1, count + 1)]
    return fit(0.5, levels, corner_singularity, l_grid(finest_check), IN_THE_PLANE)


def fit_surface(nu, count, is_nested):
    """Each level has 16 times the points, and a length scale of 0.8 fill distances: γ = 0.2."""
    from scipy.spatial import KDTree

    sizes = 20 * 16 ** np.arange(count)
    checks = surface_points(BUNNY, max(sizes[-1] * 3 // 2, 20_000), seed=0)
    finest = surface_points(BUNNY, sizes[-1], seed=1)
    sets = [finest[:n] if is_nested else surface_points(BUNNY, n, seed=n) for n in sizes]
    levels = [(points, 0.8 * KDTree(points).query(checks)[0].max()) for points in sets]
    above_an_ear = checks[checks[:, 1].argmax()] + [0, 0.01, 0]

    def peak(points):
        return 1 / (np.linalg.norm(points - above_an_ear, axis=1) ** 0.25 + 1e-4)

    warnings.filterwarnings("ignore", "the fit misses its data")  # by about the threshold
    return fit(nu, levels, peak, checks, ON_THE_SURFACE, pc_type="jacobi")


def show_levels(ours, errors, steps):
    """Returns the largest deviations of an error and of a count from those given."""
    print("level     error  expected  steps  expected  entries a row")
    rows = list(zip(ours["errors"], errors, ours["steps"], steps, ours["entries"], strict=False))
    for level, row in enumerate(rows, start=1):
        print("{:5} {:9.2e} {:9.2e} {:6} {:9} {:14.0f}".format(level, *row))
    found, expected, counted, expected_counts, _ = np.transpose(rows)
    return np.abs(found / expected - 1).max(), np.abs(counted - expected_counts).max()


def table(bench):
    """Franke's function on grids, with Matérn-3/2 and γ = 0.5, against exact solves"""
    sizes = {"count": bench.size(10, 4), "finest_check": bench.size(11, 7)}
    ours = bench.ours(fit_square, repeats=1, nu=1.5, gamma=0.5, **sizes)
    of_errors, of_counts = show_levels(ours, ERRORS, STEPS)
    bench.show("the whole fit", ours)
    bench.target("largest deviation of an error", of_errors, at_most=0.1)
    bench.target("of a count", of_counts, at_most=2)


def other_kernels(bench):
    """Matérn-3/2 and 5/2 with each γ to level 7, against uncompressed solves and Tables 2 to 5"""
    case = {"count": bench.size(7, 5), "finest_check": bench.size(10, 6), "as_tabulated": True}
    print("  ν     γ  level 5: error   printed  last: error     exact  steps  exact  printed")
    deviations = []
    for (nu, gamma), (error, steps) in list(PRINTED.items())[: bench.size(None, 1)]:
        ours, exact = (
            bench.ours(fit_square, repeats=1, nu=nu, gamma=gamma, compression=compression, **case)
            for compression in (IN_THE_PLANE, None)
        )
        print(
            f"{nu:3} {gamma:5} {ours['errors'][4]:15.2e} {error:9.2e} {ours['errors'][-1]:12.2e} "
            f"{exact['errors'][-1]:9.2e} {ours['steps'][-1]:6} {exact['steps'][-1]:6} {steps:8}",
            flush=True,
        )
        deviations.append(np.abs(np.divide(ours["errors"], exact["errors"]) - 1).max())
    bench.target("largest deviation from an exact error", max(deviations), at_most=0.1)


def l_shape(bench):
    """A corner singularity on the L-shaped domain, with Matérn-1/2, against Table 7"""
    sizes = {"count": bench.size(8, 3), "finest_check": bench.size(10, 5)}
    for gamma in list(L_ERRORS)[: bench.size(None, 1)]:
        ours = bench.ours(fit_l_shape, repeats=1, gamma=gamma, **sizes)
        of_errors, of_counts = show_levels(ours, L_ERRORS[gamma], L_STEPS[gamma])
        bench.show(f"γ = {gamma}", ours | {"largest deviation of a count": of_counts})
        bench.target("largest deviation of an error", of_errors, at_most=0.1)


def surface(bench):
    """A peak beside the Stanford bunny, with Matérn-1/2 on random levels, as in Section 7.3"""
    if bench.quick and not BUNNY.exists():
        return
    for is_nested in bench.size((True, False), (False,)):
        ours = bench.ours(
            fit_surface, repeats=1, nu=0.5, count=bench.size(4, 2), is_nested=is_nested
        )
        print("level     error  steps  entries a row")
        for level, row in enumerate(
            zip(*map(ours.get, ("errors", "steps", "entries")), strict=True)
        ):
            print("{:5} {:9.2e} {:6} {:14.0f}".format(level + 1, *row))
        bench.show("nested" if is_nested else "not nested", ours)
        # The fill distance falls fourfold. On its scan, the paper gains 5.2 and 6.5 a level.
        gain = np.exp(-np.diff(np.log(ours["errors"])).mean())
        bench.target("mean gain of a level", gain, at_least=4)


CASES = [table, other_kernels, l_shape, surface]

if __name__ == "__main__":
    main(__doc__, CASES)
