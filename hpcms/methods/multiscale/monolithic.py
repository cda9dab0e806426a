"""All levels as one system T α = f, after Lot and Rieger.

With D the levels' own matrices, T = T′ D, and M = I - T′ holds the Lagrange functions of each level
at the points of all later ones, negated. M is nilpotent, so L sweeps β ← f + M β from zero solve
T′ β = f exactly. Then D α = β falls into one independent system for each level.
"""

from collections import Counter
from collections.abc import Sequence
from math import sqrt

import numpy as np

from ...arrays import Floats
from ...linalg.sources import Sum
from ...parallel import reduce_sum
from ..recorder import LevelRecorder
from ..samples import Samples
from .block_diagonal import block_diagonal
from .cascade import Cascade
from .stages import Stage

_USUAL_ITERATIONS = 60  # of plain CG; it decides whether a preconditioner pays


def solve_by_sweeps(cascade: Cascade, recorder: LevelRecorder, stages: Sequence[Stage]) -> None:
    """Add the stages to the cascade, with M applied as -(T - D) D⁻¹. Collective.

    Each sweep settles one more level, whose solution is then final. The last level has no part in
    M, so it is solved once, when all others have settled.
    """
    waiting = dict(enumerate(stages, start=len(recorder.levels) + 1))
    inner = dict(list(waiting.items())[:-1])
    left = {stage.samples: cascade.residual_at(stage.samples) for stage in stages}
    rhs = _swept(waiting, left, {})
    iterations: Counter[int] = Counter()
    if inner:
        guess = _USUAL_ITERATIONS * len(inner) / 2
        with block_diagonal(cascade.samples.comm, cascade.recipe.solver, inner, guess) as solve:
            recorder.phases.end("assemble")
            for number in inner:
                targets = {n: _target(cascade, inner[n], rhs[n]) for n in inner if n > number}
                targets = {number: cascade.target(inner[number])} | targets
                found = solve({n: (rhs[n], target) for n, target in targets.items()})
                iterations.update({n: report["iterations"] for n, (_, report) in found.items()})
                recorder.phases.end("sweeps")

                coefficients, report = found.pop(number)
                report["iterations_in_all_sweeps"] = iterations[number]
                settled = cascade.accept(waiting.pop(number), coefficients, report)
                left = {stage.samples: left[stage.samples] for stage in waiting.values()}
                for samples in left.keys() - {cascade.samples}:
                    settled.add_values(samples.sites.local, left[samples], -1.0)
                sums = {n: inner[n].level.sources.weighted(c) for n, (c, _) in found.items()}
                rhs = _swept(waiting, left, sums)
    _solve_diagonal(cascade, recorder, waiting, rhs)


def solve_thresholded(
    cascade: Cascade, recorder: LevelRecorder, stages: Sequence[Stage], threshold: float
) -> int:
    """The same with M(T), given all stages from the first. Returns its entries. Collective."""
    from .lagrange import thresholded  # SciPy's sparse matrices are slow to import

    numbered = dict(enumerate(stages, start=1))
    values = [cascade.detrended(stage) for stage in stages]
    columns = thresholded(stages, threshold)
    recorder.phases.end("threshold")
    rhs = values
    for settled in range(1, len(stages)):
        before, rhs = rhs, rhs[:settled] + [rows.copy() for rows in values[settled:]]
        for number, (halo, blocks) in enumerate(columns):
            extended = halo.extend(before[number])
            for later in range(max(settled, number + 1), len(stages)):
                rhs[later] -= blocks[later] @ extended
    entries = sum(block.nnz for _, blocks in columns for block in blocks.values())
    del columns
    recorder.phases.end("sweeps")
    waiting = {n: stage for n, stage in numbered.items() if n > len(recorder.levels)}
    _solve_diagonal(cascade, recorder, waiting, dict(enumerate(rhs, start=1)))
    return reduce_sum(cascade.samples.comm, entries)


def _swept(
    stages: dict[int, Stage], left: dict[Samples, Floats], sums: dict[int, Sum]
) -> dict[int, Floats]:
    """The new β, given what the settled levels leave, and the others' sums from the last β."""
    residuals = {samples: rows.copy() for samples, rows in left.items()}
    rhs = {}
    for number, stage in stages.items():
        rhs[number] = stage.restrict(residuals[stage.samples])
        if number in sums:
            for samples in {later.samples for n, later in stages.items() if n > number}:
                sums[number].add_values(samples.sites.local, residuals[samples], -1.0)
    return rhs


def _target(cascade: Cascade, stage: Stage, rhs: Floats) -> float:
    """Before it settles, β can far outgrow the data, and is solved for to as many digits."""
    squares = reduce_sum(stage.centres.comm, np.einsum("ij,ij->j", rhs, rhs)).max()
    return cascade.target(stage) * max(1.0, sqrt(squares / stage.count))


def _solve_diagonal(
    cascade: Cascade, recorder: LevelRecorder, stages: dict[int, Stage], rhs: dict[int, Floats]
) -> None:
    if not stages:
        return
    comm, solver = cascade.samples.comm, cascade.recipe.solver
    with block_diagonal(comm, solver, stages, _USUAL_ITERATIONS) as solve:
        recorder.phases.end("assemble")
        found = solve({n: (rhs[n], cascade.target(stage)) for n, stage in stages.items()})
    recorder.phases.end("block solve")
    for number, stage in stages.items():
        cascade.accept(stage, *found[number])
