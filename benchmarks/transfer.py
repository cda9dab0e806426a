"""`Transfer` beside preCICE's partition of unity on one core, and on several ranks.

A run sets up a map from random sites to as many other random points, and then maps a smooth field
several times. Each setting of preCICE is set against our fastest order that errs no more.
"""

from statistics import median

import numpy as np
from curves import DEFAULT, Run, Runs, closest_rival
from equal_error import LEAN_MAPPINGS, USUAL_MAPPING, precice_runs
from harness import Bench, Timer, efficiency, largest, main, relative_error, start_hpcms
from precice_peer import STEPS, stepping_precice
from scaling import RANKS
from smooth_problems import PROBLEMS

ORDERS = 2, 3, 5, 6, 7  # beside the default


def own_strip(points: np.ndarray) -> np.ndarray:
    """Share the points as a solver would, by region."""
    from mpi4py.MPI import COMM_WORLD

    if COMM_WORLD.size == 1:
        return points
    return points[(points[:, 1] * COMM_WORLD.size).astype(int) == COMM_WORLD.rank]


def stepping_hpcms(
    name: str, count: int, order: int | None = None, clock: str = "cpu_seconds", apart: bool = False
) -> Run:
    """With `apart`, each rank maps its own strip alone, which shows what the machine allows."""
    hpcms, problem, steps = start_hpcms(), PROBLEMS[name], []
    from mpi4py.MPI import COMM_SELF

    sites, queries = own_strip(problem.sites(count)), own_strip(problem.queries(count))
    values, options = problem.field(sites), {"order": order} if order else {}
    with Timer() as set_up:
        transfer = hpcms.Transfer(sites, queries, comm=COMM_SELF if apart else None, **options)
    for _ in range(STEPS):
        with Timer() as step:
            found = transfer @ values
        steps.append(getattr(step, clock))
    error = relative_error(found, problem.field(queries))
    return {"seconds": getattr(set_up, clock), "step": median(steps[2:]), "error": error}


def print_runs(title: str, ours: Runs, peer: Runs) -> None:
    rows = {f"hpcms, {name}": run for name, run in ours.items()}
    rows |= {f"preCICE, {name}": run for name, run in peer.items()}
    width = max(map(len, [title, *rows]))
    print(f"\n{title:{width}}{'error':>10}{'set-up':>8}{'step':>8}{'GB':>6}")
    for name, run in rows.items():
        figures = f"{run['error']:10.2e}{run['seconds']:8.2f}{run['step']:8.4f}{run['GB']:6.2f}"
        print(f"{name:{width}}{figures}", flush=True)


def judge(bench: Bench, title: str, pairs: list[tuple[Run, Run]]) -> None:
    """Hold the worst of the pairs, each a run of ours and one of the peer's, to the targets."""

    def worst(key: str) -> float:
        return max(ours[key] / peer[key] for ours, peer in pairs)

    bench.target(f"{title}: set-up, times as fast", 1 / worst("seconds"), at_least=1)
    bench.target(f"{title}: step, times as fast", 1 / worst("step"), at_least=3)
    bench.target(f"{title}: error ratio", worst("error"), at_most=1)
    bench.target(f"{title}: memory ratio", worst("GB"), at_most=1)


def beside_precice(bench: Bench, name: str, count: int) -> None:
    stored = [mapping for mapping in LEAN_MAPPINGS if not mapping.just_in_time]
    peer = precice_runs(bench, name, count, stepping_precice, stored)
    ours = {DEFAULT: bench.on_one_core(stepping_hpcms, name=name, count=count)}
    least_error = min((run["error"] for run in peer.values()), default=np.inf)
    for order in bench.size(ORDERS, ()):
        if order < 4 or min(run["error"] for run in ours.values()) > least_error:
            run = bench.on_one_core(stepping_hpcms, name=name, count=count, order=order)
            ours[f"order {order}"] = run
    print_runs(f"{name}, {count:,} points", ours, peer)
    usual = [run for setting, run in peer.items() if setting.startswith(f"{USUAL_MAPPING}, r")]
    if usual:
        judge(bench, f"{name}, both defaults", [(ours[DEFAULT], usual[0])])
    if peer:
        pairs = [(ours[closest_rival(ours, run["error"])], run) for run in peer.values()]
        judge(bench, f"{name}, at each setting's error", pairs)


def plane(bench: Bench) -> None:
    """A field on 10⁶ points of the unit square at every time step, beside preCICE"""
    beside_precice(bench, "square", bench.size(10**6, 4000))


def space(bench: Bench) -> None:
    """A field on 2·10⁵ points of the unit cube at every time step, beside preCICE"""
    beside_precice(bench, "cube", bench.size(200_000, 3000))


def surface(bench: Bench) -> None:
    """3·10⁵ points on a torus, to points on it and up to 0.01 spacings off it, beside preCICE"""
    for name in bench.size(("torus", "torus with a gap"), ("torus with a gap",)):
        beside_precice(bench, name, bench.size(300_000, 6000))


def holes(bench: Bench) -> None:
    """3·10⁵ points of an L-shape with three holes at every time step, beside preCICE"""
    beside_precice(bench, "L-shape", bench.size(300_000, 6000))


def two_ranks(bench: Bench) -> None:
    """The set-up and a step on one rank and on two"""
    for name, count in bench.size({"square": 10**6, "cube": 200_000}, {"square": 4000}).items():
        case = {"name": name, "count": count, "clock": "seconds"}
        one, two = (bench.ours(stepping_hpcms, ranks, **case) for ranks in (1, 2))
        bench.show(f"{name}, one rank", one)
        bench.show(f"{name}, two ranks", two)
        apart = bench.ours(stepping_hpcms, 2, apart=True, **case)
        print(f"  {name}: efficiency of two ranks that do not talk: {efficiency(one, apart):.2f}")
        bench.target(f"{name}: efficiency of the set-up", efficiency(one, two), at_least=0.85)


def step_bytes(count: int) -> Run:
    """Each rank has both meshes on a unit square of its own, and the squares tile a rectangle."""
    hpcms = start_hpcms()
    from mpi4py import MPI

    from hpcms.parallel.traffic import TOTAL

    world = MPI.COMM_WORLD
    corner = divmod(world.rank, MPI.Compute_dims(world.size, 2)[1])
    sites, queries = corner + np.random.default_rng(world.rank).random((2, count, 2))
    transfer, before = hpcms.Transfer(sites, queries), TOTAL.sent
    transfer @ sites[:, 0]
    sent = TOTAL.sent - before
    # A tile has up to four sides that meet another tile's.
    sides = np.count_nonzero(
        [np.array(corner), np.subtract(MPI.Compute_dims(world.size, 2), corner) - 1]
    )
    return {"bytes": largest(sent), "for each shared side": largest(sent / sides)}


def halos(bench: Bench) -> None:
    """The busiest rank's bytes in a step, with 50,000 points of each mesh on each rank"""
    count, runs = bench.size(50_000, 2000), []
    for ranks in bench.size(RANKS[2:], (2, 3)):
        runs.append(bench.ours(step_bytes, ranks, 1, count=count))
        bench.show(f"{ranks} ranks", runs[-1])
    per_side = [run["for each shared side"] for run in runs]
    bench.target(
        "for each shared side, most over least", max(per_side) / min(per_side), at_most=1.25
    )
    bench.target(
        "share of a rank's values", max(run["bytes"] for run in runs) / 8 / count, at_most=0.1
    )


CASES = [plane, space, surface, holes, two_ranks, halos]

if __name__ == "__main__":
    main(__doc__, CASES)
