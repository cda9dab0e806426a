"""Tasmanian's adaptive and isotropic sparse grids, refined until they pass a budget of runs."""

import multiprocessing
from time import perf_counter

import numpy as np
from simulators import evaluation_times, random_points, simulator

VARIANTS = [
    *(
        f"{rule} {way}"
        for rule in ("leja", "min-delta")
        for way in ("surplus", "iptotal", "ipcurved")
    ),
    "leja iphyperbolic",
    *(f"localp classic {order}" for order in (1, 2, 3)),
    "localp stable 2",
    "clenshaw-curtis isotropic",
]
_MOST_LEVELS = {"leja": 100, "min-delta": 48}  # beyond them, finding a node takes minutes
_LARGEST_OVERSHOOT = 4  # a grid of more than so many budgets is not worth its time
_PATIENCE = 8  # seconds of its own, after which a variant is given up


def refinements(variant, bounds, f, budget):
    """Yield the grid after each refinement, with Tasmanian's own time so far."""
    import Tasmanian

    rule, way, *order = variant.split()
    dim, seconds, tolerance, depth, start = len(bounds), 0.0, 0.5, 1, perf_counter()
    if order:
        grid = Tasmanian.makeLocalPolynomialGrid(dim, 1, 1, int(order[0]), rule)
    elif way == "isotropic":
        grid = Tasmanian.makeGlobalGrid(dim, 1, 1, "level", rule)
    else:
        limits, level = [_MOST_LEVELS[rule]] * dim, 2 if dim <= 20 else 1
        grid = Tasmanian.makeSequenceGrid(dim, 1, level, "level", rule, liLevelLimits=limits)
    grid.setDomainTransform(np.array(bounds, float))
    while 0 < grid.getNumNeeded() <= _LARGEST_OVERSHOOT * budget:
        points = grid.getNeededPoints()
        seconds += perf_counter() - start
        values = np.ascontiguousarray(f(points))[:, None]
        start = perf_counter()
        grid.loadNeededValues(values)
        seconds += perf_counter() - start
        yield grid, seconds
        start, count = perf_counter(), grid.getNumLoaded()
        if count >= budget or seconds > _PATIENCE:
            return
        if way == "isotropic":
            grid.updateGlobalGrid(depth := depth + 1, "level")
        elif way.startswith("ip"):
            grid.setAnisotropicRefinement(way, max(10, count // 5), 0)
        while not grid.getNumNeeded() and tolerance > 1e-16:
            grid.setSurplusRefinement(tolerance, 0, *([way] if order else []))
            if grid.getNumNeeded() < count / 20:
                grid.clearRefinement()
                tolerance /= 2


def curves(name, budget):
    """Return, for each variant, its runs, error and own time after each refinement.

    Each runs in a process of its own, since a refinement that has met the limit of its levels may
    never return.
    """
    found = {}
    for variant in VARIANTS:
        receiver, sender = multiprocessing.Pipe(False)
        worker = multiprocessing.Process(target=_send_curve, args=(sender, name, variant, budget))
        worker.start()
        found[variant] = []
        while receiver.poll(_PATIENCE) and (row := receiver.recv()):
            found[variant].append(row)
        worker.kill()
        worker.join()
    return {"curves": {variant: rows for variant, rows in found.items() if rows}}


def _send_curve(sender, name, variant, budget):
    f, bounds = simulator(name)
    x = random_points(bounds)
    for grid, seconds in refinements(variant, bounds, f, budget):
        error = np.linalg.norm(grid.evaluateBatch(x)[:, 0] - f(x)) / np.linalg.norm(f(x))
        sender.send([grid.getNumLoaded(), max(error, 1e-16), seconds])
    sender.send(None)


def evaluation(name, variant, runs):
    """Return the times of evaluating the variant's grid of so many runs."""
    f, bounds = simulator(name)
    *_, (grid, _) = refinements(variant, bounds, f, runs)
    return evaluation_times(lambda x: grid.evaluate(x[0]), grid.evaluateBatch, bounds)
