"""Harbrecht, Kempf and Multerer's experiments with local bases and samplets (their section 6)."""

from itertools import product
from math import sqrt

import numpy as np
from harness import ROOT, Timer, main, start_hpcms, total
from problems import random_points

ORDERS = (0.5, 1.0, 1.5)
# Table 2: CG iterations for each order, by kind and mean footprint.
PUBLISHED = {
    ("newton", 90): (208, 339, 463),
    ("newton", 354): (92, 136, 174),
    ("root", 90): (60, 63, 78),
}
PICTURE = ROOT / "build" / "compression.png"
POWER_STEPS = 15


def set_up(count, nu):
    """λ is N / 10⁶. The length scale is 0.1 in the usual scaling: see docs/figures.md."""
    hpcms = start_hpcms()
    from mpi4py.MPI import COMM_WORLD as world

    points = random_points(count, 2, 0, world.rank, world.size)
    return hpcms, hpcms.Matern(nu, 0.1), points, 1e-6 * count


def kappa_for(points, size):
    """The κ at which the mean footprint has that many points, and that mean."""
    from mpi4py.MPI import COMM_WORLD as world

    from hpcms.geometry import ClusterTree, Halo
    from hpcms.geometry.footprints import radius_for

    tree, _ = ClusterTree.sort(world, points)
    unit, radius = radius_for(tree, 1.0), sqrt(size / np.pi / tree.size)
    for _ in range(4):
        kappa = radius / unit
        mean = total(tree.local.count_pairs(Halo(tree, radius).points, radius)) / tree.size
        radius *= sqrt(size / mean)
    return kappa, mean


def iterations(count, nu, kind=None, size=None):
    hpcms, kernel, points, smoothing = set_up(count, nu)
    local, mean = "auto", None
    if kind:
        kappa, mean = kappa_for(points, size)
        local = hpcms.bases.Localization(kind, kappa=kappa)
    model = hpcms.KernelInterpolator(
        kernel, smoothing=smoothing, trend=None, operator="fast-sum", preconditioner=local,
        truncation=1e-12, petsc_options={"ksp_rtol": 1e-9, "ksp_atol": 0},
    )  # fmt: skip
    with Timer() as timer:
        model.fit(points, np.ones(len(points)))
    (level,) = model.report_["levels"]
    return {
        "seconds": timer.seconds,
        "footprint": mean,
        "entries": level["preconditioner"]["entries_per_column"],
        "iterations": level["iterations"],
    }


def spectral_error(sums, points, smoothing, inverse, transposed):
    """‖(A + λI) B - I‖₂, by the power method."""

    def matrix(x):
        return sums.values(x, points) + smoothing * x

    x = np.random.default_rng(sums.comm.rank).normal(size=len(points))
    for _ in range(POWER_STEPS):
        x /= sqrt(total(x @ x))
        y = matrix(inverse(x)) - x
        x = transposed(matrix(y)) - y
    return sqrt(total(y @ y))


def lagrange_errors(count, nu, sizes):
    hpcms, kernel, points, smoothing = set_up(count, nu)
    from hpcms.linalg.petsc import destroying, multiply_columns

    sums, curve = hpcms.FastSum(kernel, points, accuracy=1e-12), []
    for size in sizes:
        local = hpcms.bases.Localization("lagrange", kappa=kappa_for(points, size)[0])
        with (
            hpcms.bases.LocalBasis(kernel, points, local, smoothing=smoothing) as basis,
            destroying(basis.to_petsc()) as matrix,
        ):

            def transposed(x, matrix=matrix):
                return multiply_columns(matrix, x[:, None], transpose=True)[:, 0]

            error = spectral_error(sums, points, smoothing, basis.__matmul__, transposed)
            curve.append((basis.entries / count**2, error))
    return {"curve": curve}


def samplet_errors(count, nu, thresholds):
    hpcms, kernel, points, smoothing = set_up(count, nu)
    sums, curve = hpcms.FastSum(kernel, points, accuracy=1e-12), []
    for threshold in thresholds:
        settings = hpcms.samplets.Compression(6, 2.0, 10, threshold)
        with hpcms.bases.DualPairs(
            kernel, points, smoothing=smoothing, compression=settings
        ) as pairs:
            error = spectral_error(sums, points, smoothing, pairs.solve, pairs.solve)
            curve.append((pairs.factor_entries / count**2, error))
    return {"curve": curve}


def table(bench):
    """Table 2: CG on 10⁵ random points, to a relative residual of 10⁻⁹"""
    count = bench.size(100_000, 2000)
    for (kind, size), published in bench.size(PUBLISHED, {("root", 20): (60,)}).items():
        for nu, limit in zip(ORDERS, published, strict=False):
            run = bench.ours(iterations, repeats=1, count=count, nu=nu, kind=kind, size=size)
            bench.show(f"{kind}, footprint {size}, ν = {nu}", run)
            bench.target("iterations", run["iterations"], at_most=limit)


def default(bench):
    """The default preconditioner on the same problem"""
    for nu, published in zip(bench.size(ORDERS, [0.5]), PUBLISHED["newton", 90], strict=False):
        run = bench.ours(iterations, repeats=1, count=bench.size(100_000, 2000), nu=nu)
        bench.show(f"ν = {nu}", run)
        bench.target("iterations", run["iterations"], at_most=published / 3)
        bench.target("entries in a column", run["entries"], at_most=90)


def compression(bench):
    """Figures 4 and 5: the approximate inverse's error against its share of the N² entries"""
    from matplotlib.figure import Figure

    methods = {
        "local Lagrange basis": (lagrange_errors, "sizes", bench.size([30, 90, 200], [20, 60])),
        "Cholesky factor in samplets": (
            samplet_errors,
            "thresholds",
            bench.size([3e-5, 3e-6, 3e-7], [1e-6]),
        ),
    }
    figure = Figure((11, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    counts = dict(
        zip(bench.size([1000, 10_000, 100_000], [300]), ("o:", "s--", "^-"), strict=False)
    )
    for axes, (title, (job, name, steps)) in zip(panels, methods.items(), strict=True):
        for count, (colour, nu) in product(counts, enumerate(bench.size(ORDERS, [0.5]))):
            curve = bench.ours(job, repeats=1, count=count, nu=nu, **{name: steps})["curve"]
            label = f"N = {count:,}, ν = {nu}"
            print(
                f"{title}, {label}:",
                ", ".join("rate {:.2g} error {:.2g}".format(*p) for p in curve),
                flush=True,
            )
            axes.loglog(*np.transpose(curve), counts[count], color=f"C{colour}", label=label)
        axes.set(title=title, xlabel="compression rate", ylabel="‖(A + λI) B − I‖₂")
        axes.grid(alpha=0.3)
    panels[0].legend(fontsize="small")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)
    print(f"drawn in {PICTURE}")


CASES = [table, default, compression]

if __name__ == "__main__":
    main(__doc__, CASES)
