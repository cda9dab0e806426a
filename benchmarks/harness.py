"""Runs each side of a benchmark in its own processes, one side at a time, and prints tables.

A job is a function of plain arguments that returns a dictionary with its `seconds`. It imports its
library itself, since ours and the peers live in different environments.
"""

import argparse
import dataclasses
import json
import os
import resource
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter, process_time

import curves
from capped_runs import run_capped

ROOT = Path(__file__).resolve().parents[1]
PEER_PYTHON = Path(os.environ.get("HPCMS_PEERS", ROOT / ".venv-peers")) / "bin" / "python"
PRECICE = Path(os.environ.get("HPCMS_PRECICE", ROOT / ".venv-precice")).absolute()
GMT = os.environ.get("HPCMS_GMT", "gmt")
DATA = Path(os.environ.get("HPCMS_DATA", ROOT.parent / "shared" / "data"))
CORES = 2

_RESULT = "result: "
_TIME_LIMIT, _LONG_RUN, _LONG_CURVE_RUN = 5400, 20, 2  # seconds


def main(description: str, cases: list[Callable[["Bench"], None]]) -> None:
    by_name = {_name_of(case): case for case in cases}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(by_name)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes; no target is judged")
    parser.add_argument(
        "--repeats",
        type=int,
        help="runs of which to take the median; "
        f"by default 3, or 1 if a run takes over {_LONG_RUN} s, on a curve {_LONG_CURVE_RUN} s",
    )
    parser.add_argument(
        "--targets-only",
        action="store_true",
        help="of a curve, run only the settings that its targets need",
    )
    parser.add_argument(
        "--picture",
        type=Path,
        default=ROOT / "build" / "error-against-time.png",
        help="where to draw the curves; by default %(default)s",
    )
    parser.add_argument(
        "--memory",
        type=float,
        default=20,
        metavar="GB",
        help="end a run whose processes together hold more; by default %(default)s",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(by_name):
        parser.error(f"no such case: {', '.join(unknown)}")
    repeats = 1 if arguments.quick else arguments.repeats
    bench = Bench(arguments.quick, repeats, arguments.targets_only, arguments.memory)
    for name in arguments.cases or by_name:
        print(f"\n## {name}: {by_name[name].__doc__}", flush=True)
        bench.case = name
        by_name[name](bench)
    bench.print_summary()
    if bench.panels:
        curves.draw(bench.panels, arguments.picture)
        print(f"\nError against CPU time is drawn in {arguments.picture}")
    if bench.headline_panels:
        picture = arguments.picture.with_stem(f"{arguments.picture.stem}-headline")
        curves.draw(bench.headline_panels, picture)
        print(f"The README's panels are in {picture}")
    sys.exit(bool(bench.missed))


def _name_of(case) -> str:
    """One from another script has that script's name first."""
    home = "" if case.__module__ == "__main__" else f"{case.__module__}:"
    return (home + case.__name__).replace("_", "-")


class Bench:
    def __init__(self, quick: bool, repeats: int | None, targets_only: bool, memory: float) -> None:
        self.memory = memory
        self.quick = quick
        self.repeats = repeats
        self.targets_only = targets_only
        self.case = None
        self.panels: list[curves.Panel] = []
        self.headline_panels: list[curves.Panel] = []
        self.missed = []
        self._ratios = []
        self._absent: list[str] = []

    def size(self, full, quick):
        return quick if self.quick else full

    def ours(self, job, ranks=CORES, repeats=None, mpi_options=(), **arguments):
        launch = ["mpirun", "-n", str(ranks), *mpi_options, sys.executable]
        return self._median(launch, job, arguments, threads=1, repeats=repeats)

    def peer(self, job, repeats=None, **arguments):
        """None if the peer is not installed."""
        if not has_pypi_peers():
            self.go_on_without("the peers from PyPI", PEER_PYTHON)
            return None
        return self._median([PEER_PYTHON], job, arguments, threads=CORES, repeats=repeats)

    def go_on_without(self, peer: str, program: Path | str) -> None:
        print(f"going on without {peer}: {program} is not installed", flush=True)
        if peer not in self._absent:
            self._absent.append(peer)

    def on_one_core(
        self,
        job: Callable,
        python: Path | str = sys.executable,
        repeats: int | None = None,
        **arguments: object,
    ) -> curves.Run:
        """One thread and no launcher, for a job that measures CPU time."""
        return self._median(
            [python], job, arguments, threads=1, repeats=repeats, long_run=_LONG_CURVE_RUN
        )

    def compare(self, panel: curves.Panel, is_headline: bool = False) -> None:
        """Print both programs' runs with the ratios at equal error; keep them for the picture."""
        self.panels.append(panel)
        if is_headline:
            self.headline_panels.append(panel)
        curves.print_table(panel)

    def show(self, name, result):
        if result:
            figures = (f"{key} {value:.4g}" for key, value in result.items() if _is_number(value))
            print(f"{name:33} {', '.join(figures)}", flush=True)

    def target(self, name, value, at_least=None, at_most=None):
        is_met = value >= at_least if at_most is None else value <= at_most
        bound = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
        verdict = "not judged" if self.quick else "met" if is_met else "MISSED"
        if verdict == "MISSED":
            self.missed.append(f"{self.case}, {name}: {value:.4g}, not {bound}")
        print(f"  {name}: {value:.4g} ({bound}: {verdict})", flush=True)

    def beside(self, case, one, two, peers, error="error"):
        """Show our runs on one and two ranks and each peer's, and keep their ratios for the end."""
        self.show("hpcms, one rank", one)
        self.show("hpcms, two ranks", two)
        for name, peer in peers.items():
            self.show(name, peer)
            if peer:
                ours_over = (two[key] / peer[key] for key in ("GB", error))
                speeds = peer["seconds"] / two["seconds"], efficiency(one, two)
                self._ratios.append((case, name, speeds[0], *ours_over, speeds[1]))

    def print_summary(self):
        if self._ratios:
            print(f"\n{'case':30}{'peer':26}times faster  our memory  our error  efficiency")
        for row in self._ratios:
            print("{:30}{:26}{:12.1f}{:12.2f}{:11.2g}{:12.2f}".format(*row))
        for peer in self._absent:
            print(f"NOT COMPARED with {peer}")
        for target in self.missed:
            print(f"MISSED {target}")

    def _median(self, launch, job, arguments, threads, repeats, long_run=_LONG_RUN):
        command = [*launch, __file__, job.__code__.co_filename, job.__name__, json.dumps(arguments)]
        names = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS")
        environment = os.environ | dict.fromkeys(names, str(threads))
        runs = []
        repeats = repeats or self.repeats
        # Only Open MPI refuses more ranks than cores, and only it reads these settings.
        environment["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
        environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
        for _ in range(repeats or 3):
            output = run_capped(command, environment, _TIME_LIMIT, self.memory)
            runs.append(json.loads(output.rpartition(_RESULT)[2].splitlines()[0]))
            if not repeats and runs[0].get("seconds", 0) > long_run:
                break
        return {
            key: median(run[key] for run in runs) if _is_number(value) else value
            for key, value in runs[0].items()
        }


class Timer:
    """From when all ranks have arrived until all have finished; and this rank's CPU time."""

    def __enter__(self):
        self._start, self._cpu_start = self._now(), process_time()
        return self

    def __exit__(self, *_):
        self.seconds = self._now() - self._start
        self.cpu_seconds = process_time() - self._cpu_start

    def _now(self):
        if comm := _world():
            comm.Barrier()
        return perf_counter()


def has_pypi_peers() -> bool:
    """An installation that failed leaves a Python, but no mark."""
    return (PEER_PYTHON.parents[1] / ".installed").exists()


def efficiency(one, two):
    return one["seconds"] / two["seconds"] / 2


def my_rows(array):
    comm = _world()
    count = len(array)
    return array[count * comm.rank // comm.size : count * (comm.rank + 1) // comm.size]


def total(number):
    """Over all ranks."""
    return comm.allreduce(number) if (comm := _world()) else number


def largest(number):
    """Over all ranks."""
    return max(comm.allgather(number)) if (comm := _world()) else number


def peak_gigabytes():
    """Of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def relative_error(found, exact):
    return float(total(((found - exact) ** 2).sum()) / total((exact**2).sum())) ** 0.5


def errors_by_level(model, points, exact):
    """The relative error after each level of a model without trend. Each is evaluated once."""
    from hpcms.geometry.queries import evaluate_at

    function, errors, left = model._fitted.function, [], exact.copy()
    partition = model._fitted.samples.sites.partition
    for correction in function.corrections:
        alone = dataclasses.replace(function, corrections=[correction])
        left -= evaluate_at(partition, points, alone.values, (1,))[:, 0]
        errors.append(relative_error(exact - left, exact))
    return errors


def start_hpcms():
    """Start MPI and PETSc before the clock, as a peer's import is before it too."""
    import hpcms.linalg.petsc

    for name in hpcms.__all__:
        if name.endswith(("Interpolator", "Transfer")):
            getattr(hpcms, name)
    return hpcms


def _world():
    return sys.modules["mpi4py.MPI"].COMM_WORLD if "mpi4py.MPI" in sys.modules else None


def _is_number(value):
    return isinstance(value, int | float)


def _work(script, name, arguments):
    result = runpy.run_path(script)[name](**json.loads(arguments))
    result.setdefault("GB", total(peak_gigabytes()))
    if not _world() or _world().rank == 0:
        print(_RESULT + json.dumps(result), flush=True)


if __name__ == "__main__":
    _work(*sys.argv[1:])
