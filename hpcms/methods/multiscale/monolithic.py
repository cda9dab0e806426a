"""The monolithic solver, which treats all levels as one system T α = f.

It follows Lot and Rieger, "Efficiently parallelizable kernel-based multi-scale algorithm": the
factorisation (22), the Jacobi iteration (45), and the thresholding of section 4.

With D the levels' own matrices, T = T′ D, and M = I - T′ holds the Lagrange functions of each level
at the points of all later ones, negated. M is nilpotent, so L sweeps β ← f + M β from zero solve
T′ β = f exactly. Then D α = β falls into one independent system for each level.
"""

from collections import Counter
from collections.abc import Sequence
from math import sqrt

from ...arrays import Floats
from ...linalg.sources import Sum
from ...parallel import column_norms, reduce_sum
from ..recorder import LevelRecorder
from ..samples import Samples
from ..solver.level_systems import LevelSystem
from ..solver.residual_correction import ResidualCorrection
from .block_diagonal import block_diagonal

_USUAL_ITERATIONS = 60  # of plain CG on a level; it decides whether a preconditioner pays


def solve_by_sweeps(
    fit: ResidualCorrection, recorder: LevelRecorder, systems: Sequence[LevelSystem]
) -> None:
    """Add the levels to the fit, with M applied as -(T - D) D⁻¹. Collective.

    Each sweep settles one more level, whose solution is then final. The last level has no part in
    M, so it is solved once, when all others have settled.
    """
    waiting = dict(enumerate(systems, start=len(recorder.levels) + 1))
    inner = dict(list(waiting.items())[:-1])
    left = {system.samples: fit.residual_at(system.samples) for system in systems}
    rhs = _swept(waiting, left, {})
    iterations: Counter[int] = Counter()
    if inner:
        guess = _USUAL_ITERATIONS * len(inner) / 2
        with block_diagonal(fit.samples.comm, fit.settings.solver, inner, guess) as solve:
            recorder.phases.end("assemble")
            for number in inner:
                targets = {n: _target(fit, inner[n], rhs[n]) for n in inner if n > number}
                targets = {number: fit.target(inner[number])} | targets
                found = solve({n: (rhs[n], target) for n, target in targets.items()})
                iterations.update({n: report["iterations"] for n, (_, report) in found.items()})
                recorder.phases.end("sweeps")

                coefficients, report = found.pop(number)
                report["iterations_in_all_sweeps"] = iterations[number]
                settled = fit.accept(waiting.pop(number), coefficients, report)
                left = {system.samples: left[system.samples] for system in waiting.values()}
                for samples in left.keys() - {fit.samples}:
                    settled.add_values(samples.sites.local, left[samples], -1.0)
                sums = {n: inner[n].operator.sources.weighted(c) for n, (c, _) in found.items()}
                rhs = _swept(waiting, left, sums)
    _solve_diagonal(fit, recorder, waiting, rhs)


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


def _swept(
    systems: dict[int, LevelSystem], left: dict[Samples, Floats], sums: dict[int, Sum]
) -> dict[int, Floats]:
    """Return the next β, from what the settled levels leave and the other levels' last sums."""
    residuals = {samples: rows.copy() for samples, rows in left.items()}
    rhs = {}
    for number, system in systems.items():
        rhs[number] = system.restrict(residuals[system.samples])
        if number in sums:
            for samples in {later.samples for n, later in systems.items() if n > number}:
                sums[number].add_values(samples.sites.local, residuals[samples], -1.0)
    return rhs


def _target(fit: ResidualCorrection, system: LevelSystem, rhs: Floats) -> float:
    """Return a target relative to β, which can far outgrow the data before it settles."""
    size = column_norms(system.centres.comm, rhs).max() / sqrt(system.count)
    return fit.target(system) * max(1.0, size)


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
