"""Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm": its tests."""

import numpy as np
from harness import Timer, errors_by_level, main, my_rows, start_hpcms
from problems import franke, square_grid

# From exact solves: the relative error on 2049² points, and plain CG's steps to 1e-6.
ERRORS = [3.54e-1, 5.34e-2, 9.92e-3, 8.23e-4, 1.73e-4, 4.01e-5, 9.38e-6, 2.20e-6, 5.17e-7, 1.17e-7]
STEPS = [6, 16, 30, 34, 36, 36, 35, 35, 35, 35]


def support(level):
    """Four fill distances."""
    return 4 * 2.0**-level / np.sqrt(2)


def grid_levels(count):
    grids = {level: my_rows(square_grid(level)).copy() for level in range(1, count + 1)}
    return [(grid, franke(grid), support(level)) for level, grid in grids.items()]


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


CASES = [table]

if __name__ == "__main__":
    main(__doc__, CASES)
