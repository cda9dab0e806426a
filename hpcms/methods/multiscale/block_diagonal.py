"""The systems of several levels, solved side by side by teams of ranks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np

from ...arrays import Array, Floats
from ...geometry import ClusterTree
from ...parallel import Comm, collectively, redistributed, row_edges
from ...parallel.teams import teams_for
from .level_solver import LevelSolve, LevelSolver, Report
from .stages import Stage

# By the levels' numbers: from right-hand sides with their targets, to solutions with their reports.
BlockSolve = Callable[[Mapping[int, tuple[Floats, float]]], dict[int, tuple[Floats, Report]]]


@contextmanager
def block_diagonal(
    comm: Comm, solver: LevelSolver, stages: Mapping[int, Stage], plain_iterations: float
) -> Iterator[BlockSolve]:
    """Each level goes to a team, which keeps its matrix and its KSP. Collective.

    A team works on a communicator of its own, so no level waits for another's iterations.
    """
    teams = teams_for([stage.centres.size for stage in stages.values()], comm.size)
    moves = {n: _Move(stages[n].centres, team) for n, team in zip(stages, teams, strict=True)}
    own = comm.Split(next((team[0] for team in teams if comm.rank in team), comm.size))
    solves: dict[int, LevelSolve] = {}

    def solve(problems: Mapping[int, tuple[Floats, float]]) -> dict[int, tuple[Floats, Report]]:
        moved = {n: (moves[n].to_team(rhs), target) for n, (rhs, target) in problems.items()}
        with collectively(comm):  # a team fails as one, and talks to no other
            found = {n: solves[n](*problem) for n, problem in moved.items() if n in solves}
        return {n: moves[n].back(*found.get(n, (moved[n][0], {}))) for n in problems}

    with ExitStack() as stack:
        stack.callback(own.Free)
        moved = {n: moves[n].system_of(stage) for n, stage in stages.items()}
        with collectively(comm):
            for n in (n for n in stages if comm.rank in moves[n].team):
                solves[n] = stack.enter_context(
                    _opened(own, solver, n, stages[n], *moved.pop(n), plain_iterations)
                )
        yield solve


@contextmanager
def _opened(
    team: Comm,
    solver: LevelSolver,
    number: int,
    stage: Stage,
    points: Floats,
    ridge: float | Floats,
    plain_iterations: float,
) -> Iterator[LevelSolve]:
    """It takes and gives rows in the order of the points."""
    columns = stage.samples.values.shape[1]
    if team.size == stage.centres.comm.size:
        with solver.opened(number, stage.level, ridge, columns, plain_iterations) as solve:
            yield solve
        return
    tree, sorting = ClusterTree.sort(team, points)
    level = solver.prepare(tree, stage.level.sources.kernel)
    ridge = sorting.forward(ridge) if isinstance(ridge, np.ndarray) else ridge
    with solver.opened(number, level, ridge, columns, plain_iterations) as solve:

        def sorted_solve(rhs: Floats, target: float) -> tuple[Floats, Report]:
            coefficients, report = solve(sorting.forward(rhs), target)
            return sorting.backward(coefficients), report

        yield sorted_solve


class _Move:
    """Takes a level's rows, in their order, to equal runs on a team. All calls are collective."""

    def __init__(self, centres: ClusterTree, team: range) -> None:
        self.team, self._comm = team, centres.comm
        self._home = self._away = row_edges(self._comm, len(centres.local))
        if len(team) < self._comm.size:
            places = np.clip(np.arange(self._comm.size + 1) - team.start, 0, len(team))
            self._away = places * centres.size // len(team)

    def to_team(self, rows: Array) -> Array:
        return redistributed(self._comm, rows, self._away)

    def system_of(self, stage: Stage) -> tuple[Floats, float | Floats]:
        ridge = self.to_team(stage.ridge) if isinstance(stage.ridge, np.ndarray) else stage.ridge
        return self.to_team(stage.centres.points), ridge

    def back(self, coefficients: Floats, report: Report) -> tuple[Floats, Report]:
        report = self._comm.bcast(report, self.team.start) | {"ranks": len(self.team)}
        return redistributed(self._comm, coefficients, self._home), report
