"""Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm": its tests."""

import numpy as np
from harness import Timer, errors_by_level, main, my_rows, peak_gigabytes, start_hpcms
from problems import franke, random_points, square_grid

# From exact solves: the relative error on 2049² points, and plain CG's steps to 1e-6.
ERRORS = [3.54e-1, 5.34e-2, 9.92e-3, 8.23e-4, 1.73e-4, 4.01e-5, 9.38e-6, 2.20e-6, 5.17e-7, 1.17e-7]
STEPS = [6, 16, 30, 34, 36, 36, 35, 35, 35, 35]
TOLERANCE = 1e-11  # of the largest runs: far below the error of 14 levels, which is about 4e-10


def support(level):
    """Four fill distances."""
    return 4 * 2.0**-level / np.sqrt(2)


def grid_levels(count):
    grids = {level: my_rows(square_grid(level)).copy() for level in range(1, count + 1)}
    return [(grid, franke(grid), support(level)) for level, grid in grids.items()]


def large_level(level):
    """This rank's lines of a grid, made with no temporary of their size."""
    axis = np.linspace(0, 1, 2**level + 1)
    heights = my_rows(axis)
    points, values = np.empty((len(heights), len(axis), 2)), np.empty((len(heights), len(axis)))
    points[..., 0], points[..., 1] = axis, heights[:, None]
    for line, row in zip(points, values, strict=True):
        row[:] = franke(line)
    return points.reshape(-1, 2), values.ravel(), support(level)


def fit_without_matrices(count):
    hpcms = start_hpcms()
    program = peak_gigabytes()
    model = hpcms.MultiscaleInterpolator(
        trend=None, operator="matrix-free", solver="monolithic", tolerance=TOLERANCE, verbose=True
    )
    with Timer() as timer:
        model.fit_levels(map(large_level, range(1, count + 1)))
    peak = peak_gigabytes()
    checks = my_rows(random_points(min(10**6, 4 ** (count + 2)), 2, 1))
    levels = model.report_["levels"]
    return {
        "seconds": timer.seconds,
        "CPU seconds": timer.cpu_seconds,
        "errors": errors_by_level(model, checks, franke(checks)),
        "bytes a point": 1e9 * (peak - program) / levels[-1]["points"],
        "misfit": model.report_["rms_misfit"] / model.report_["value_range"][1][0],
        "levels": levels,
        "peaks": {phase["phase"]: phase["peak_memory"] / 1e9 for phase in model.report_["phases"]},
    }


def fit_grids(count, finest_check):
    hpcms = start_hpcms()
    levels = grid_levels(count)
    model = hpcms.MultiscaleInterpolator(trend=None, petsc_options={"ksp_rtol": 1e-6})
    with Timer() as timer:
        model.fit_levels(levels)
    checks = my_rows(square_grid(finest_check))
    return {
        "seconds": timer.seconds,
        "errors": errors_by_level(model, checks, franke(checks)),
        "steps": [level["iterations"] for level in model.report_["levels"]],
    }


def bare_cg(level, steps):
    """So many steps on the finest matrix, which SciPy builds row by row of the grid."""
    start_hpcms()
    from petsc4py import PETSc
    from scipy import sparse

    side = 2**level + 1
    shifts = {n: sparse.eye(side, k=n) for n in range(-2, 3)}
    radii = {(i, j): np.hypot(i, j) * 2.0**-level / support(level) for i in shifts for j in shifts}
    whole = sum(
        (1 - r) ** 4 * (4 * r + 1) * sparse.kron(shifts[i], shifts[j], "csr")
        for (i, j), r in radii.items()
        if r < 1 - 1e-12
    )
    mine = my_rows(np.arange(side**2))
    rows = whole[mine]
    size = (len(mine), side**2)
    matrix = PETSc.Mat().createAIJ((size, size), csr=(rows.indptr, rows.indices, rows.data))
    x, b = matrix.createVecs()
    b.setRandom()
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.pc.setType("none")
    ksp.setTolerances(rtol=0, max_it=steps)
    with Timer() as timer:
        ksp.solve(b, x)
    return {"seconds": timer.seconds, "entries a row": whole.nnz / side**2}


def table(bench):
    """Franke's function on grids, with φ₃,₁"""
    count = bench.size(10, 4)
    ours = bench.ours(fit_grids, count=count, finest_check=bench.size(11, 8))
    bare = bench.ours(bare_cg, level=count, steps=STEPS[count - 1])
    print("level     error     exact  steps  exact")
    for level, row in enumerate(zip(ours["errors"], ERRORS, ours["steps"], STEPS, strict=False), 1):
        print("{:5} {:9.2e} {:9.2e} {:6} {:6}".format(level, *row))
    bench.show("the whole fit", ours)
    bench.show("bare CG on the finest level", bare)
    deviations = np.divide(ours["errors"], ERRORS[:count]) - 1
    bench.target("largest deviation of an error", np.abs(deviations).max(), at_most=0.05)
    bench.target("of a count", np.abs(np.subtract(ours["steps"], STEPS[:count])).max(), at_most=2)
    bench.target("fit over bare CG", ours["seconds"] / bare["seconds"], at_most=4)


def without_matrices(bench, count):
    ours = bench.ours(fit_without_matrices, 1, 1, count=count)
    print("level       points      fill  separation  steps     error")
    for level, error in zip(ours["levels"], ours["errors"], strict=True):
        row = "{level:5} {points:12,} {fill_distance:9.3g} {separation_radius:11.3g} {iterations:6}"
        print(row.format(**level), f"{error:9.2e}")
    peaks = (f"{name} {ours['peaks'][name]:.3f}" for name in ("sort", "block solve", "validate"))
    print("peak in GB by the end of:", ", ".join(peaks))
    bench.show(f"{count} grids, monolithic", ours)
    bench.target("RMS misfit over the largest value", ours["misfit"], at_most=TOLERANCE)
    bench.target("last error over the one before", np.divide(*ours["errors"][:-3:-1]), at_most=0.3)
    bench.target("GB", ours["GB"], at_most=20)


def thirteen(bench):
    """13 grids, of 89 million points in all, with no stored matrix"""
    without_matrices(bench, bench.size(13, 6))


def fourteen(bench):
    """The paper's largest run: 14 grids, of 358 million points in all, with no stored matrix"""
    without_matrices(bench, bench.size(14, 7))


CASES = [table]
LONG_CASES = [thirteen, fourteen]

if __name__ == "__main__":
    main(__doc__, CASES + LONG_CASES)
