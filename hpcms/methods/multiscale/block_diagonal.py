"""The block diagonal solve D α = β of the monolithic solver, with a team of ranks per level."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np

from ...arrays import Array, Floats
from ...geometry import ClusterTree
from ...parallel import Comm, Exchange, collectively
from ...parallel.teams import teams_for
from ..records import LevelReport
from ..solver.level_solver import LevelSolve, LevelSolver
from ..solver.level_systems import LevelSystem

# It maps right-hand sides and targets to solutions and reports, each keyed by its level's number.
BlockSolve = Callable[[Mapping[int, tuple[Floats, float]]], dict[int, tuple[Floats, LevelReport]]]


@contextmanager
def block_diagonal(
    comm: Comm, solver: LevelSolver, systems: Mapping[int, LevelSystem], plain_iterations: float
) -> Iterator[BlockSolve]:
    """Give each level to a team, which keeps its matrix and its KSP. Collective.

    A team works on a communicator of its own, so no level waits for another's iterations. A
    solve may overwrite the right-hand sides.
    """
    teams = teams_for([system.centres.size for system in systems.values()], comm.size)
    moves = {n: _TeamMove(systems[n].centres, team) for n, team in zip(systems, teams, strict=True)}
    own = comm.Split(next((team[0] for team in teams if comm.rank in team), comm.size))
    solves: dict[int, LevelSolve] = {}

    def solve(
        problems: Mapping[int, tuple[Floats, float]],
    ) -> dict[int, tuple[Floats, LevelReport]]:
        moved = {n: (moves[n].to_team(rhs), target) for n, (rhs, target) in problems.items()}
        with collectively(comm):  # a team fails as one, and talks to no other
            found = {n: solves[n](*problem) for n, problem in moved.items() if n in solves}
        led = {n: report for n, (_, report) in found.items() if comm.rank == moves[n].team.start}
        reports = {n: report for each in comm.allgather(led) for n, report in each.items()}
        return {
            n: (
                moves[n].back(found.get(n, moved[n])[0]),
                reports[n] | {"ranks": len(moves[n].team)},
            )
            for n in problems
        }

    with ExitStack() as stack:
        stack.callback(own.Free)
        moved = {n: moves[n].system_of(system) for n, system in systems.items()}
        with collectively(comm):
            for n in (n for n in systems if comm.rank in moves[n].team):
                solves[n] = stack.enter_context(
                    _set_up(own, solver, n, systems[n], *moved.pop(n), plain_iterations)
                )
        yield solve


@contextmanager
def _set_up(
    team: Comm,
    solver: LevelSolver,
    number: int,
    system: LevelSystem,
    points: Floats,
    ridge: float | Floats,
    plain_iterations: float,
) -> Iterator[LevelSolve]:
    """Open a level's solver on its team, for rows in the order of the points."""
    columns = system.samples.values.shape[1]
    if team.size == system.centres.comm.size:
        with solver.set_up(number, system.operator, ridge, columns, plain_iterations) as solve:
            yield solve
        return
    tree, sorting = ClusterTree.sort(team, points)
    operator = solver.prepare(number, tree, system.operator.sources.kernel)
    ridge = sorting.forward(ridge) if isinstance(ridge, np.ndarray) else ridge
    with solver.set_up(number, operator, ridge, columns, plain_iterations) as solve:

        def sorted_solve(rhs: Floats, target: float) -> tuple[Floats, LevelReport]:
            coefficients, report = solve(sorting.forward(rhs), target)
            return sorting.backward(coefficients), report

        yield sorted_solve


class _TeamMove:
    """The move of a level's rows, in order, to equal shares on a team. All is collective.

    Its plan is kept, so a move takes messages between neighbours and no reduction.
    """

    def __init__(self, centres: ClusterTree, team: range) -> None:
        self.team, self._plan = team, None
        if len(team) < centres.comm.size:
            ranks = team.start + centres.numbers * len(team) // centres.size
            self._plan = Exchange(centres.comm, ranks)

    def to_team(self, rows: Array) -> Array:
        return self._plan.forward(rows) if self._plan else rows

    def system_of(self, system: LevelSystem) -> tuple[Floats, float | Floats]:
        ridge = self.to_team(system.ridge) if isinstance(system.ridge, np.ndarray) else system.ridge
        return self.to_team(system.centres.points), ridge

    def back(self, rows: Array) -> Array:
        return self._plan.backward(rows) if self._plan else rows
