"""The phases of the headline cases, beside what this machine's memory and arithmetic allow."""

import cProfile
import pstats
from pkgutil import resolve_name

import numpy as np
from harness import Timer, main, start_hpcms, total
from problems import franke, random_points

# The functions in hpcms whose whole time makes up each part of a fit and its evaluation.
PARTS = {
    "patch fits": [
        "methods.multiscale.smoothness:are_smooth",
        "methods.multiscale.patch_level:PatchLevel.fit",
    ],
    "patch sums": [
        "linalg.patch_sum:PatchSum.add_values",
        "linalg.patch_sum:PatchSum.resolutions",
    ],
    "kernel sums": ["linalg.kernel_sum:KernelSum.add_values"],
    "CG": ["linalg.krylov:_solve_columns"],
    "assembly": ["linalg.sparse_matrix:sparse_kernel_matrix"],
    "Newton bases": ["methods.solver.level_solver:_local_inverse"],
    "thinning": ["geometry.nesting:nest"],
    "sorting": ["geometry.cluster_tree:ClusterTree.sort"],
    "trend": ["methods.solver.residual_correction:ResidualCorrection._detrend"],
    "report": ["geometry.spacing:fill_distance", "geometry.spacing:separation_radius"],
    "self-check": [
        "methods.estimator:Estimator._check",
        "methods.recorder:LevelRecorder.estimated_errors",
        "methods.recorder:LevelRecorder._unseen_errors",
    ],
}


def best_rate(amount, work, repeats=7):
    """In billions a second, over all ranks working at once."""
    times = []
    for _ in range(repeats):
        with Timer() as timer:
            work()
        times.append(timer.seconds)
    return total(amount) / min(times) / 1e9


def machine(size):
    """The bandwidth's arrays are far larger than a cache, and the roots' fit in the first."""
    start_hpcms()
    x, y = np.ones((2, size))
    square, roots = np.ones((1000, 1000)), np.ones(2048)

    def take_roots():
        for _ in range(2000):
            np.sqrt(roots, out=roots)

    return {
        "GB/s": best_rate(2 * x.nbytes, lambda: x @ y),
        "GFLOP/s": best_rate(2 * len(square) ** 3, lambda: square @ square),
        "G roots/s": best_rate(2000 * len(roots), take_roots),
    }


def level(count, dim, row_length):
    """One level's product and sums, on random points."""
    hpcms = start_hpcms()
    from mpi4py.MPI import COMM_WORLD as world

    from hpcms.geometry import ClusterTree
    from hpcms.linalg.sources import Sources
    from hpcms.linalg.sparse_matrix import entries_of, sparse_kernel_matrix

    tree, _ = ClusterTree.sort(world, random_points(count, dim, 0, world.rank, world.size))
    radius = (row_length / count / {2: np.pi, 3: 4 * np.pi / 3}[dim]) ** (1 / dim)
    sources, found = Sources(tree, hpcms.Wendland(1, radius), 0.0), {}
    for name, is_halved in {"AIJ": False, "halved": True}.items():
        matrix = sparse_kernel_matrix(sources.halo, sources.kernel, is_halved=is_halved)
        entries, (x, y) = entries_of(matrix), matrix.createVecs()
        x.set(1)
        rate = best_rate(entries, lambda: matrix.mult(x, y))  # noqa: B023
        found |= {f"{name} G entries/s": rate, f"{name} GB/s": rate * 12 / (1 + is_halved)}
        matrix.destroy()
    ones = np.ones((len(tree.local), 1))
    return found | {"G terms/s": best_rate(entries, lambda: sources.product(ones), 3)}


def samplets(count, dim, accuracy):
    hpcms = start_hpcms()
    from mpi4py.MPI import COMM_WORLD as world

    from hpcms._native.compression import operations_so_far
    from hpcms.samplets.compression import compression_for

    points = random_points(count, dim, 0, world.rank, world.size)
    with Timer() as timer:
        matrix = hpcms.samplets.SampletMatrix(
            hpcms.Matern(0.5, 0.1), points, compression=compression_for(accuracy)
        )
    halves, entries = matrix._halves, matrix.entries / world.size
    ones, eight = (np.ones((len(matrix.row_basis.rows), count)) for count in (1, 8))
    rate = best_rate(entries, lambda: halves.product(ones))
    return {
        "seconds": timer.seconds,
        "GFLOP/s": total(operations_so_far()) / timer.seconds / 1e9,
        "bytes an entry": halves.nbytes / matrix.entries,
        "G entries/s": rate,
        "with transforms": best_rate(entries, lambda: matrix @ points[:, 0], 3),
        "for each of 8 columns": best_rate(8 * entries, lambda: halves.product(eight), 3),
    }


def shares(count, dim):
    """In per cent of the time of a default fit and its evaluation, over all ranks."""
    model = start_hpcms().MultiscaleInterpolator()
    points, queries = (
        random_points(count, dim, s, model.comm.rank, model.comm.size) for s in (0, 1)
    )
    values = franke(points)
    model.fit(points[:1000], values[:1000])  # imports are no part of the job
    with cProfile.Profile() as profile:
        model.fit(points, values).predict(queries)
    stats = pstats.Stats(profile)

    def seconds_in(name):
        code = resolve_name(f"hpcms.{name}").__code__
        return stats.stats.get((code.co_filename, code.co_firstlineno, code.co_name), [0] * 4)[3]

    everything = total(stats.total_tt)
    found = {
        part: 100 * total(sum(map(seconds_in, names))) / everything for part, names in PARTS.items()
    }
    # All that an evaluation does beside the sums is to take the queries to their ranks and cells.
    routing = seconds_in("geometry.queries:evaluate_at") - seconds_in(
        "methods.expansion:Expansion.values"
    )
    found["routing queries"] = 100 * total(routing) / everything
    return found | {"the rest": 100 - sum(found.values())}


def rates(bench):
    """Sparse products beside the bandwidth, sums beside square roots, dense blocks beside dgemm"""
    limit = bench.ours(machine, size=bench.size(2**25, 2**16))
    bench.show("the machine, on two cores", limit)

    def share(name, rate, of):
        print(f"  {name}: {rate / limit[of]:.2f} of the machine's {of}", flush=True)

    for dim, count, row_length in (2, 440_000, 43), (3, 66_000, 188):
        run = bench.ours(level, count=bench.size(count, 2000), dim=dim, row_length=row_length)
        bench.show(f"a level in {dim}D", run)
        share("halved product", run["halved GB/s"], "GB/s")
        share("PETSc's AIJ product", run["AIJ GB/s"], "GB/s")
        share("kernel sum", run["G terms/s"], "G roots/s")
    for dim, accuracy in (2, 1e-5), (3, 2.8e-4):
        run = bench.ours(
            samplets, repeats=1, count=bench.size(10**5, 1000), dim=dim, accuracy=accuracy
        )
        bench.show(f"samplets in {dim}D", run)
        share("assembly", run["GFLOP/s"], "GFLOP/s")
        share("product, by its own bytes", run["G entries/s"] * run["bytes an entry"], "GB/s")
        share("product, by the 12 bytes of a CSR entry", run["G entries/s"] * 12, "GB/s")
        share("the same with both transforms", run["with transforms"] * 12, "GB/s")


def profile(bench):
    """Where the main job's time goes, in per cent"""
    for dim, count in (2, 10**6), (3, 200_000):
        run = bench.ours(shares, repeats=1, count=bench.size(count, count // 10), dim=dim)
        bench.show(f"in {dim}D", run)
        bench.target("per cent in no part", run["the rest"], at_most=25)
        bench.target("per cent in the self-check", run["self-check"], at_most=5)


CASES = [rates, profile]

if __name__ == "__main__":
    main(__doc__, CASES)
