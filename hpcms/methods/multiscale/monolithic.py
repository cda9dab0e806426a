"""The monolithic solver, which treats all levels as one system T α = f.

It follows Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm": the
factorisation (22), the Jacobi iteration (45), and the thresholding of section 4.

With D the levels' own matrices, T = T′ D, and M = I - T′ holds the Lagrange functions of each level
at the points of all later ones, negated. M is nilpotent, so L sweeps β ← f + M β from zero solve
T′ β = f exactly. Then D α = β falls into one independent system for each level.

The sweeps reach that solution from any start (Theorem 11). So an error in a level that has not yet
settled never reaches the result, and such a level needs only a loose solve.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ...parallel import reduce_sum, release_free_memory
from ..recorder import LevelRecorder
from ..samples import Samples
from ..solver.level_systems import LevelSystem
from ..solver.residual_correction import ResidualCorrection
from .block_diagonal import block_diagonal

_USUAL_ITERATIONS = 60  # of plain CG on a level; it decides whether a preconditioner pays
# A level that has not settled is solved to this part of its β, in about so many iterations.
_LOOSE_REDUCTION, _LOOSE_ITERATIONS = 1e-2, 6


def solve_by_sweeps(
    fit: ResidualCorrection, recorder: LevelRecorder, systems: list[LevelSystem]
) -> None:
    """Add the levels to the fit, with M applied as -(T - D) D⁻¹, and empty the list. Collective.

    The last level has no part in M, so its β is formed only after the last sweep, and it is solved
    once, by all ranks.
    """
    if not systems:
        return
    last = systems.pop()
    waiting = dict(enumerate(systems, start=len(recorder.levels) + 1))
    systems.clear()  # so each level's data are freed once it has settled
    if waiting:
        _sweep(fit, recorder, waiting)
    coefficients, report = fit.solution(last)
    recorder.phases.end("block solve")
    fit.accept(last, coefficients, report | {"ranks": fit.samples.comm.size})


def solve_thresholded(
    fit: ResidualCorrection,
    recorder: LevelRecorder,
    systems: Sequence[LevelSystem],
    threshold: float,
) -> int:
    """Add the levels by sweeps with M(T), and return its number of entries. Collective.

    The systems must be all from the first on.
    """
    from .lagrange import thresholded  # SciPy's sparse matrices are slow to import

    numbered = dict(enumerate(systems, start=1))
    values = [fit.detrended(system) for system in systems]
    columns = thresholded(systems, threshold)
    recorder.phases.end("threshold")
    rhs = values
    for settled in range(1, len(systems)):
        before, rhs = rhs, rhs[:settled] + [rows.copy() for rows in values[settled:]]
        for number, (halo, blocks) in enumerate(columns):
            extended = halo.extend(before[number])
            for later in range(max(settled, number + 1), len(systems)):
                rhs[later] -= blocks[later] @ extended
    entries = sum(block.nnz for _, blocks in columns for block in blocks.values())
    del columns
    recorder.phases.end("sweeps")
    waiting = {n: system for n, system in numbered.items() if n > len(recorder.levels)}
    _solve_diagonal(fit, recorder, waiting, dict(enumerate(rhs, start=1)))
    return reduce_sum(fit.samples.comm, entries)


def _sweep(
    fit: ResidualCorrection, recorder: LevelRecorder, waiting: dict[int, LevelSystem]
) -> None:
    """Run one sweep for each of these levels, in which all that are still waiting are solved.

    Each sweep settles one more level. Its solve is then its block of D α = β, and it joins the fit.
    """
    left = {system.samples: fit.residual_at(system.samples) for system in waiting.values()}
    rhs = _swept(waiting, left, {})
    iterations: Counter[int] = Counter()
    guess = _USUAL_ITERATIONS + _LOOSE_ITERATIONS * (len(waiting) - 1) / 2
    with block_diagonal(fit.samples.comm, fit.settings.solver, waiting, guess) as solve:
        recorder.phases.end("assemble")
        for number in list(waiting):
            targets = _loose_targets(fit, waiting, rhs) | {number: fit.target(waiting[number])}
            found = solve({n: (rhs.pop(n), target) for n, target in targets.items()})
            iterations.update({n: report["iterations"] for n, (_, report) in found.items()})
            recorder.phases.end("sweeps")

            coefficients, report = found.pop(number)
            report["iterations_in_all_sweeps"] = iterations[number]
            settled = fit.accept(waiting.pop(number), coefficients, report)
            left = {system.samples: left[system.samples] for system in waiting.values()}
            for samples in left.keys() - {fit.samples}:
                settled.add_values(samples.sites.local, left[samples], -1.0)
            rhs = _swept(waiting, left, {n: found.pop(n)[0] for n in waiting})
            release_free_memory(fit.residual.nbytes)


def _swept(
    systems: dict[int, LevelSystem], left: dict[Samples, Floats], solutions: dict[int, Floats]
) -> dict[int, Floats]:
    """Return the next β, from what the settled levels leave and the other levels' last solves."""
    residuals = {samples: rows.copy() for samples, rows in left.items()}
    rhs = {}
    for number, system in systems.items():
        rhs[number] = system.restrict(residuals[system.samples])
        later = {each.samples for n, each in systems.items() if n > number}
        if later and number in solutions:
            level = system.operator.sources.weighted(solutions[number])
            for samples in later:
                level.add_values(samples.sites.local, residuals[samples], -1.0)
    return rhs


def _loose_targets(
    fit: ResidualCorrection, systems: dict[int, LevelSystem], rhs: dict[int, Floats]
) -> dict[int, float]:
    """Return targets relative to β, which far outgrows the data before it settles."""
    squares = [np.einsum("ij,ij->j", rhs[n], rhs[n]) for n in systems]
    sizes = np.sqrt(reduce_sum(fit.samples.comm, squares).max(axis=1))
    return {
        n: max(fit.target(system), _LOOSE_REDUCTION * float(size))
        for (n, system), size in zip(systems.items(), sizes, strict=True)
    }


def _solve_diagonal(
    fit: ResidualCorrection,
    recorder: LevelRecorder,
    systems: dict[int, LevelSystem],
    rhs: dict[int, Floats],
) -> None:
    if not systems:
        return
    comm, solver = fit.samples.comm, fit.settings.solver
    with block_diagonal(comm, solver, systems, _USUAL_ITERATIONS) as solve:
        recorder.phases.end("assemble")
        found = solve({n: (rhs[n], fit.target(system)) for n, system in systems.items()})
    recorder.phases.end("block solve")
    for number, system in systems.items():
        fit.accept(system, *found[number])
