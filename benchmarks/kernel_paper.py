"""Harbrecht, Kempf and Multerer's experiments with local bases and samplets (their section 6)."""

from itertools import product
from math import sqrt

import numpy as np
from harness import ROOT, Timer, main, start_hpcms, total
from problems import random_points

ORDERS = (0.5, 1.0, 1.5)
COUNT = 100_000
# Table 2: CG iterations for each order, by kind and mean footprint.
PUBLISHED = {
    ("newton", 90): (208, 339, 463),
    ("newton", 354): (92, 136, 174),
    ("newton", 785): (56, 77, 93),
    ("newton", 1374): (39, 49, 58),
    ("newton", 2115): (30, 35, 41),
    ("newton", 3000): (24, 28, 31),
    ("root", 90): (60, 63, 78),
    ("root", 354): (29, 28, 26),
    ("root", 785): (21, 18, 17),
    ("root", 1374): (16, 14, 13),
    ("root", 2115): (14, 11, 10),
    ("root", 3000): (11, 10, 9),
}
NARROW = [("newton", 90), ("newton", 354), ("root", 90)]
# At the paper's N these rows take hours, and with these numbers of points a few minutes.
REDUCED = {("root", 2115): 4000, ("root", 3000): 3500}
PICTURE = ROOT / "build" / "compression.png"
BASES_PICTURE = ROOT / "build" / "dual-pairs.png"
POWER_STEPS = 15


def set_up(count, nu):
    """λ is N / 10⁶. The length scale is 0.1 in the usual scaling: see docs/papers.md."""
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
    unit, area = radius_for(tree, 1.0), np.ptp(tree.partition.bounds, axis=0).prod()
    radius = sqrt(area * size / np.pi / tree.size)
    for _ in range(40):
        kappa = radius / unit
        mean = total(tree.local.count_pairs(Halo(tree, radius).points, radius)) / tree.size
        if abs(mean - size) < 1e-4 * size:
            break
        radius *= sqrt(size / mean)
    return kappa, mean


def iterations(count, nu, kind=None, size=None, part_of=None):
    """With `part_of`, the points are a square cut from that many, whose density and λ they keep."""
    hpcms, kernel, points, smoothing = set_up(count, nu)
    if part_of:
        points, smoothing = points * sqrt(count / part_of), smoothing * part_of / count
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
        "CPU seconds": total(timer.cpu_seconds),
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


def basis_functions(count):
    """Return three functions of each basis at the sites, and how far they are from duality."""
    hpcms, points = start_hpcms(), np.linspace(-1, 1, count)[:, None]
    settings = hpcms.samplets.Compression(3, 4.0, 10, 0.0)
    with hpcms.bases.DualPairs(hpcms.Matern(0.5, 1.0), points, compression=settings) as pairs:
        units = np.eye(count)
        diracs = units[:, [count // 4, count // 2, 3 * count // 4]]
        samplets = pairs.basis.inverse(units[:, [0, 3, 6]])
        curves, deviation = {}, 0.0
        for name, weights in {"kernel translates": diracs, "samplets": samplets}.items():
            primal = pairs.embedded(pairs.basis.forward(weights), points)
            dual = pairs.dual(pairs.basis.forward(weights), points)
            orthonormal = pairs.root(weights)
            # In the native space, the inner product of two functions is fᵀ A⁻¹ g at the sites.
            for f, g in (primal, dual), (orthonormal, orthonormal):
                gram = f.T @ np.linalg.solve(np.exp(-abs(points - points.T)), g)
                deviation = max(deviation, abs(gram - np.eye(3)).max())
            curves |= {name: primal, f"dual {name}": dual, f"orthonormal {name}": orthonormal}
    return {"deviation": deviation, "curves": {name: c.tolist() for name, c in curves.items()}}


def bases(bench):
    """Figures 1 and 2: primal, dual and orthonormal bases of exp(-r) on 200 points of [-1, 1]"""
    from matplotlib.figure import Figure

    run, figure = (
        bench.ours(basis_functions, 1, 1, count=200),
        Figure((11, 6), layout="constrained"),
    )
    for axes, (title, curves) in zip(
        figure.subplots(2, 3).flat, run["curves"].items(), strict=True
    ):
        axes.plot(np.linspace(-1, 1, len(curves)), curves)
        axes.set_title(title)
    bench.target("deviation of the Gram matrices from I", run["deviation"], at_most=1e-4)
    BASES_PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(BASES_PICTURE, dpi=110)
    print(f"drawn in {BASES_PICTURE}")


def table_row(bench, kind, size, count):
    """Run the three cells of one kind and footprint. Only those at the paper's N are judged."""
    cells = zip(bench.size(ORDERS, [0.5]), PUBLISHED[kind, size], strict=False)
    job = {"kind": kind, "size": bench.size(size, size // 10 + 11), "part_of": COUNT}
    job["count"] = bench.size(count, 600)
    for nu, published in cells:
        run = bench.ours(iterations, 1, 1, nu=nu, **job)
        bench.show(f"{kind}, footprint {job['size']}, ν = {nu}, N = {job['count']:,}", run)
        if count == COUNT:
            bench.target("iterations", run["iterations"], at_most=published)
        else:
            print(f"  iterations: {run['iterations']} (the paper, with N = {COUNT:,}: {published})")


def table(bench):
    """Table 2, its narrow footprints: CG on 10⁵ random points, to a relative residual of 10⁻⁹"""
    for kind, size in bench.size(NARROW, NARROW[-1:]):
        table_row(bench, kind, size, COUNT)


def reduced_table(bench):
    """The two costliest rows of Table 2, on a square cut from those points"""
    for kind, size in bench.size(REDUCED, [("root", 2115)]):
        table_row(bench, kind, size, REDUCED[kind, size])


def full_row(kind, size):
    """Return the case, such as `root-354`, that runs one of those rows at the paper's N."""

    def case(bench):
        table_row(bench, kind, size, COUNT)

    case.__name__, case.__doc__ = f"{kind}_{size}", "Three cells of Table 2, on 10⁵ points"
    return case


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


CASES = [bases, table, default, compression]
LONG_CASES = [reduced_table, *(full_row(*row) for row in PUBLISHED if row not in NARROW)]

if __name__ == "__main__":
    main(__doc__, CASES + LONG_CASES)
