"""Weak scaling, in what does not depend on having a core for each rank: memory and bytes sent."""

import re
import subprocess
import tempfile
from collections import Counter
from importlib import import_module
from pathlib import Path

import numpy as np
from harness import largest, main, peak_gigabytes, start_hpcms
from problems import franke, rotations, sobolev_kernel

RANKS = (1, 2, 4, 8, 16, 32)
BEYOND = 64  # ranks; this run shows the trend, and is not judged


def own_points(count, dim=2):
    from mpi4py.MPI import COMM_WORLD

    return np.random.default_rng(COMM_WORLD.rank).random((count, dim)), COMM_WORLD.size


def waves(points, ranks):
    """As many on each rank, or the finer levels would have ever less to do."""
    return np.sin(9 * points * ranks**0.5).prod(axis=1)


def costs(report, size, before):
    """The sort sends a rank's own rows away, and all other bytes cross the borders of its cells."""
    sent = Counter()
    for phase in report["phases"]:
        sent["sort" if phase["phase"] == "sort" else "rest"] += phase["bytes_sent"] / 1e6
    return {
        "seconds": report["seconds"],
        "size": size // report["ranks"],
        "levels": len(report.get("levels", ())),
        "peak": report["phases"][-1]["peak_memory"] / 1e6,
        "added": largest(peak_gigabytes() - before) * 1e3,
        "sort": sent["sort"],
        "rest": sent["rest"],
        "sent by all": sum(phase["bytes_sent_by_all"] for phase in report["phases"]) / 1e6,
    }


def fit_sparse(count, **settings):
    hpcms, before = start_hpcms(), peak_gigabytes()
    points, ranks = own_points(count)
    model = hpcms.MultiscaleInterpolator(hpcms.Wendland(1), **settings)
    report = model.fit(points, waves(points, ranks)).report_
    return costs(report, report["points"], before)


def fit_samplets(count):
    hpcms, before = start_hpcms(), peak_gigabytes()
    points, ranks = own_points(count)
    kernel = hpcms.Matern(0.5, 0.1 / ranks**0.5)
    model = hpcms.KernelInterpolator(kernel, operator="samplet", smoothing=1e-3, compression=1e-5)
    report = model.fit(points, waves(points, ranks)).report_
    return costs(report, report["points"], before)


def fit_sparse_grid(count, method):
    """In the dimension that gives each rank about that many entries."""
    hpcms, before = start_hpcms(), peak_gigabytes()
    factor, ranks = hpcms.Factor.dyadic(sobolev_kernel(hpcms, 1)), own_points(0)[1]
    grids = (hpcms.SparseGridInterpolator([factor] * m, 5, method=method) for m in range(2, 48))
    model = min(grids, key=lambda grid: abs(np.log(grid.plan()["entries"] / count / ranks)))
    report = model.fit(lambda x: np.cos(x.sum(axis=1))).report_
    return costs(report, report["entries"], before)


def has_open_mpi():
    version = subprocess.run(["mpirun", "--version"], capture_output=True, text=True)
    return bool(re.search("Open ?(MPI|RTE)", version.stdout))


def monitored(bench, job, ranks, **arguments):
    """With the busiest rank's bytes and messages as Open MPI itself counts them.

    It sees all that collective calls send, but not the persistent requests of PETSc's products.
    Another MPI has no such counts.
    """
    if not has_open_mpi():
        unknown = {"MPI": np.full(ranks, np.nan), "messages": np.nan}
        return bench.ours(job, ranks, 1, **arguments) | unknown
    with tempfile.TemporaryDirectory() as folder:
        settings = {"enable": "1", "enable_output": "3", "filename": f"{folder}/rank"}
        options = [w for k, v in settings.items() for w in ("--mca", f"pml_monitoring_{k}", v)]
        found = bench.ours(job, ranks, 1, options, **arguments)
        counts = [
            np.array(re.findall(r"^E\t\d+\t\d+\t(\d+) bytes\t(\d+)", path.read_text(), re.M), int)
            for path in Path(folder).iterdir()
        ]
    totals = np.array([rows.reshape(-1, 2).sum(axis=0) for rows in counts])
    return found | {"MPI": totals[:, 0] / 1e6, "messages": totals[:, 1].max()}


def study(bench, job, **arguments):
    print(
        "ranks   on each  levels  peak/MB  added  sent/MB: sort    rest  by MPI's count  messages"
    )
    runs = {}
    for ranks in bench.size((*RANKS, BEYOND), (2, 3)):
        run = runs[ranks] = monitored(bench, job, ranks, **arguments)
        print(
            f"{ranks:5} {run['size']:9,} {run['levels']:7} {run['peak']:8.0f} {run['added']:6.0f} "
            f"{run['sort']:14.2f} {run['rest']:7.2f} {run['MPI'].max():15.2f} {run['messages']:9,}",
            flush=True,
        )
    runs.pop(BEYOND, None)
    # From 16 ranks on, some have neighbours on all sides.
    before, last = (run["sort"] + run["rest"] for run in list(runs.values())[-2:])
    peaks = [run["peak"] for run in runs.values()]
    bench.target("peak, last over first", peaks[-1] / peaks[0], at_most=1.25)
    bench.target("bytes, last over the one before", last / before, at_most=1.25)


def counter(bench):
    """The report's bytes beside Open MPI's count, in a fit that has no PETSc matrix"""
    if not has_open_mpi():
        return bench.go_on_without("Open MPI", "its mpirun")
    run = monitored(bench, fit_sparse, 4, count=bench.size(50_000, 3000), operator="matrix-free")
    bench.target("Open MPI's over ours", run["MPI"].sum() / run["sent by all"], at_most=1.3)


def sparse(bench):
    """Sparse levels: the default fit of random points in the plane"""
    study(bench, fit_sparse, count=bench.size(100_000, 5000))


def samplets(bench):
    """A samplet matrix: exp(-r / l) in the plane, with l at 14 spacings"""
    study(bench, fit_samplets, count=bench.size(20_000, 1000))


def surplus(bench):
    """A sparse grid of level 5, by surpluses"""
    study(bench, fit_sparse_grid, count=bench.size(1_000_000, 10_000), method="surplus")


def combination(bench):
    """A sparse grid of level 5, by the combination technique"""
    study(bench, fit_sparse_grid, count=bench.size(4_000_000, 10_000), method="combination")


def estimated(count, dim, estimator, settings):
    hpcms = start_hpcms()
    import_module("hpcms.cli.fit")  # with the libraries that the command has
    from hpcms.methods.memory import MemoryEstimate

    points, ranks = own_points(count, dim)
    values = rotations(points) if settings.get("manifold") else franke(points)
    kernels = [hpcms.Matern(0.5, 0.3)] if estimator == "KernelInterpolator" else []
    model = getattr(hpcms, estimator)(*kernels, **settings)
    estimate = MemoryEstimate.of(model, count * ranks, dim, values[0].size, ranks)
    peak = model.fit(points, values).report_["phases"][-1]["peak_memory"]
    return {
        "least": estimate.least / peak,
        "estimate": estimate.scattered / peak,
        "peak/GB": peak / 1e9,
    }


def estimates(bench):
    """The dry run's memory over the measured peak, on random points"""
    cases = {
        "the plane": (1_500_000, 2, "MultiscaleInterpolator", {"operator": "sparse"}),
        "space": (400_000, 3, "MultiscaleInterpolator", {"operator": "sparse"}),
        "overlap 9": (300_000, 2, "MultiscaleInterpolator", {"overlap": 9}),
        "no matrix": (400_000, 3, "MultiscaleInterpolator", {"operator": "matrix-free"}),
        "one length scale": (400_000, 2, "KernelInterpolator", {}),
        "rotations": (400_000, 2, "QuasiInterpolator", {"manifold": "rotations"}),
    }  # fmt: skip
    for name, (count, dim, estimator, settings) in cases.items():
        count = bench.size(count, 1000)
        found = bench.ours(
            estimated, 2, 1, count=count, dim=dim, estimator=estimator, settings=settings
        )
        bench.show(name, found)
        bench.target(
            "off by a factor of", max(found["estimate"], 1 / found["estimate"]), at_most=1.5
        )


if __name__ == "__main__":
    main(__doc__, [counter, sparse, samplets, surplus, combination, estimates])
