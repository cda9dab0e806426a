"""Error against CPU time on smooth fields, beside preCICE, GMT and SciPy, all on one core.

Each program runs a ladder of settings. Unless a case says otherwise, a run fits random sites and
evaluates at as many other random points, where its relative root-mean-square error is taken.
"""

import shutil
import sys
import warnings
from collections.abc import Callable
from subprocess import CalledProcessError
from tempfile import TemporaryDirectory
from typing import NamedTuple

from curves import DEFAULT, Panel, Run, Runs, closest_rival, most_accurate
from gridding_jobs import by_gmt, by_hpcms, write_table
from harness import (
    GMT,
    PEER_PYTHON,
    PRECICE,
    Bench,
    Timer,
    has_pypi_peers,
    main,
    relative_error,
    start_hpcms,
)
from precice_peer import with_precice
from smooth_problems import PROBLEMS, Surface


class Mapping(NamedTuple):
    """A setting of preCICE's partition of unity, with a Wendland kernel."""

    smoothness: int
    vertices: int
    overlap: float = 0.15
    just_in_time: bool = False

    def __str__(self) -> str:
        mode = ", just in time" if self.just_in_time else ""
        return f"C{self.smoothness}, {self.vertices} vertices, overlap {self.overlap}{mode}"


# These are preCICE's own defaults for the clusters.
USUAL_MAPPING = Mapping(6, 50)
LEAN_MAPPINGS = [
    Mapping(6, 50, 0.05),
    Mapping(6, 50, 0.05, just_in_time=True),
    Mapping(8, 30, 0.05),
    Mapping(8, 50, 0.05),
    Mapping(8, 100, 0.05),
]
ACCURATE_MAPPINGS = {
    2: [Mapping(6, 100), Mapping(8, 100)],
    3: [Mapping(8, 100), Mapping(8, 200, 0.05)],
}
# preCICE gains accuracy with the support radius, until a cluster's matrix is singular and it stops.
# So the radius starts near that limit, here in spacings of the sites, and shrinks until it works.
WIDEST_RADII = {2: {6: 64, 8: 42}, 3: {6: 140, 8: 80}}
SHRINKAGE, ATTEMPTS = 0.8, 8

SURFACE_OPTIONS = ["-C1e-1%", "-C1e-2%", "-C1e-3%"]  # tighter ones take minutes, and gain nothing

SCIPY_SETTINGS = {
    "cubic": {"kernel": "cubic"},
    "quintic": {"kernel": "quintic"},
    "Gaussian, epsilon 1": {"kernel": "gaussian", "epsilon": 1},
    "Gaussian, epsilon 0.5": {"kernel": "gaussian", "epsilon": 0.5},
    "inverse multiquadric, epsilon 0.3": {"kernel": "inverse_multiquadric", "epsilon": 0.3},
}


def fit_and_evaluate(fit: Callable, name: str, count: int) -> Run:
    problem = PROBLEMS[name]
    sites, queries = problem.sites(count), problem.queries(count)
    values = problem.field(sites)
    with Timer() as timer:
        found = fit(sites, values)(queries)
    return {"seconds": timer.cpu_seconds, "error": relative_error(found, problem.field(queries))}


def with_hpcms(name: str, count: int, tolerance: float | None) -> Run:
    hpcms = start_hpcms()
    warnings.simplefilter("ignore", hpcms.DataWarning)
    model = hpcms.MultiscaleInterpolator(**({"tolerance": tolerance} if tolerance else {}))
    return fit_and_evaluate(lambda x, f: model.fit(x, f).predict, name, count)


def with_scipy(name: str, count: int, **settings: object) -> Run:
    from scipy.interpolate import RBFInterpolator

    return fit_and_evaluate(lambda x, f: RBFInterpolator(x, f, **settings), name, count)


def our_runs(bench: Bench, job: Callable, tolerances: list[float], **arguments: object) -> Runs:
    settings = {DEFAULT: None} | {f"tolerance {value:.2g}": value for value in tolerances}
    return {
        name: bench.on_one_core(job, tolerance=value, **arguments)
        for name, value in settings.items()
    }


def for_the_curve(bench: Bench, settings: list) -> list:
    """Choose among the settings that no target needs."""
    return [] if bench.targets_only else bench.size(settings, settings[1:2])


def precice_runs(
    bench: Bench, name: str, count: int, job: Callable = with_precice, lean: list = LEAN_MAPPINGS
) -> Runs:
    library = PRECICE / "lib" / "libprecice.so"
    if not library.exists():
        bench.go_on_without("preCICE", library)
        return {}
    problem, runs = PROBLEMS[name], {}
    dim = 2 if isinstance(problem, Surface) else problem.dim
    radii = {key: wide * problem.spacing(count) for key, wide in WIDEST_RADII[dim].items()}
    accurate = bench.size(ACCURATE_MAPPINGS[dim], [])
    for mapping in USUAL_MAPPING, *for_the_curve(bench, lean), *accurate:
        radius = radii[mapping.smoothness]
        for _ in range(ATTEMPTS):
            if run := try_precice(bench, job, mapping, name=name, count=count, radius=radius):
                runs[f"{mapping}, radius {radius:.2g}"] = run
                radii[mapping.smoothness] = radius
                break
            radius *= SHRINKAGE
        else:
            print(f"going on without this setting of preCICE: {mapping}", flush=True)
    return runs


def try_precice(bench: Bench, job: Callable, mapping: Mapping, **case: object) -> Run | None:
    with TemporaryDirectory() as folder:
        try:
            python = PRECICE / "bin" / "python"
            return bench.on_one_core(job, python, folder=folder, **case, **mapping._asdict())
        except CalledProcessError:
            print(f"preCICE stopped with {mapping}, radius {case['radius']:.2g}", flush=True)
            return None


def beside_precice(bench: Bench, name: str, count: int, is_headline: bool = False) -> Panel:
    tolerances = for_the_curve(bench, [1e-7, 1e-6, 1e-5, 1e-4, 1e-3])
    ours = our_runs(bench, with_hpcms, tolerances, name=name, count=count)
    panel = Panel(f"{name}, {count:,} points", ours, "preCICE", precice_runs(bench, name, count))
    bench.compare(panel, is_headline)
    return panel


def usual_and(panel: Panel, rival: str) -> list[str]:
    """Add preCICE's usual setting, so that a slow, accurate one cannot flatter our speed."""
    return [name for name in panel.peer if name == rival or name.startswith(f"{USUAL_MAPPING}, r")]


def judge(
    bench: Bench,
    panel: Panel,
    rival: str,
    speed: float,
    error: float = 1,
    memory: float | None = None,
    setting: str = DEFAULT,
) -> None:
    """Hold one of our runs to the least speed, and the most error and memory, over a rival's."""
    ours, peer = panel.ours[setting], panel.peer[rival]
    print(f"hpcms, {setting}, beside {panel.peer_name}, {rival}")
    bench.target(f"{panel.title}: times as fast", peer["seconds"] / ours["seconds"], at_least=speed)
    bench.target(f"{panel.title}: error ratio", ours["error"] / peer["error"], at_most=error)
    if memory:
        bench.target(f"{panel.title}: memory ratio", ours["GB"] / peer["GB"], at_most=memory)


def plane(bench: Bench) -> None:
    """A smooth field on 10⁶ points of the unit square, beside preCICE"""
    panel = beside_precice(bench, "square", bench.size(10**6, 4000), is_headline=True)
    error = panel.ours[DEFAULT]["error"]
    bench.target("relative error", error, at_most=1e-8)
    if panel.peer:
        for rival in usual_and(panel, closest_rival(panel.peer, error)):
            judge(bench, panel, rival, speed=3, memory=0.5)


def space(bench: Bench) -> None:
    """A smooth field on 2·10⁵ points of the unit cube, beside preCICE"""
    panel = beside_precice(bench, "cube", bench.size(200_000, 3000), is_headline=True)
    if panel.peer:
        judge(bench, panel, most_accurate(panel.peer), speed=2)


def domains(bench: Bench) -> None:
    """Up to six waves on 3·10⁵ points, among holes and re-entrant corners, beside preCICE"""
    for name in "L-shape", "drilled block":
        panel = beside_precice(bench, name, bench.size(300_000, 6000))
        if panel.peer:
            for rival in usual_and(panel, most_accurate(panel.peer)):
                judge(bench, panel, rival, speed=3, error=0.1)


def gmt_runs(bench: Bench, **grid: object) -> Runs:
    if not shutil.which(GMT):
        bench.go_on_without("GMT", GMT)
        return {}
    return {
        options or DEFAULT: bench.on_one_core(by_gmt, options=options.split(), **grid)
        for options in ("", *for_the_curve(bench, SURFACE_OPTIONS))
    }


def gridding(bench: Bench) -> None:
    """10⁶ rows of text to a grid of 2001², as whole commands, beside GMT's blockmean and surface"""
    count, nodes = bench.size((10**6, 2001), (4000, 129))
    with TemporaryDirectory() as folder:
        bench.on_one_core(write_table, folder=folder, count=count)
        peer = gmt_runs(bench, folder=folder, nodes=nodes)
        error = peer[DEFAULT]["error"] if peer else 1e-5
        # A tolerance bounds the residual at the sites, so the grid may need a finer one.
        factors = *bench.size((0.1, 0.3, 1), (0.3,)), *for_the_curve(bench, [3, 10, 100])
        tolerances = [float(f"{factor * error:.2g}") for factor in factors]
        ours = our_runs(bench, by_hpcms, tolerances, folder=folder, nodes=nodes)
    panel = Panel(f"gridding, {count:,} points to {nodes}²", ours, "GMT", peer)
    bench.compare(panel, is_headline=True)
    if peer:
        judge(bench, panel, DEFAULT, speed=1, setting=closest_rival(ours, error))


def dimensions(bench: Bench) -> None:
    """Smooth functions of 5, 8 and 12 variables on 2,000 and 5,000 points, beside SciPy"""
    python = PEER_PYTHON if has_pypi_peers() else sys.executable
    settings = {DEFAULT: {}} | dict(for_the_curve(bench, list(SCIPY_SETTINGS.items())))
    for name in "Friedman", "product peak", "oscillatory":
        for count in bench.size((2000, 5000), (300,)):
            case = {"name": name, "count": count}
            ours = our_runs(bench, with_hpcms, for_the_curve(bench, [1e-4, 1e-2]), **case)
            peer = {
                setting: bench.on_one_core(with_scipy, python, **case, **arguments)
                for setting, arguments in settings.items()
            }
            title = f"{name}, {PROBLEMS[name].dim}D, {count:,} points"
            panel = Panel(title, ours, "SciPy", peer)
            # The README shows the case in which SciPy does best.
            bench.compare(panel, is_headline=(name, count) == ("product peak", 5000))
            judge(bench, panel, DEFAULT, speed=0.5)


CASES = [plane, space, domains, gridding, dimensions]

if __name__ == "__main__":
    main(__doc__, CASES)
