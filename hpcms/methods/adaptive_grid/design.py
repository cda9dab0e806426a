"""The design of the experiment: which points to run next, and when to stop.

A batch is chosen from the results of a fixed number of first runs, while the later ones are still
under way. So ranks seldom wait, and yet the design does not depend on which run ends first.
"""

from dataclasses import dataclass
from enum import Enum, auto
from math import isqrt, log
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Indices
from .checks import ROUNDING, Checks
from .index_set import axis_steps
from .measures import MOST_NODES
from .runs import Kind, Runs, State, steps_of
from .stages import STAGE_GROWTH, Stage, Stages
from .verdict import Verdict, grid_size, verdict_on

MOST_RUNS = 100_000  # if only a tolerance is given

_LEAST_RANKS = 8  # the design is the same for any number of ranks up to this
_LEAST_BATCH, _BATCHES_PER_PLAN = 4, 10
_LEAST_CHECKS = 16
_CHECKS_TO_STOP = 48  # they meet a feature that fills 6 % of the domain 19 times in 20
_MOST_CHECKS = 1000  # for a function that seems to be resolved, or to be zero
_RESERVE_PER_FAILURE, _LARGEST_RESERVE = 4, 0.1
_EXPLORING_SHARE = 0.05
# The grid has stalled if its error has not halved over four stages, in which it grows fourfold.
# That is slower than Monte Carlo.
_STALL_STAGES, _STALL_RATIO = 4, 0.5
_UNSEEN = 10  # an error so many times the last terms lies where the grid does not look
_RANDOM_SHARE = 0.75  # of the runs while the grid is stalled or resolved; the rest let it recover
_LEAST_STREAK, _RANDOM_IN_STREAK = 50, 3


@dataclass(frozen=True)
class Limits:
    """When to stop, and for how many ranks to plan."""

    budget: int | None
    tolerance: float | None
    ranks: int

    @property
    def goal(self) -> tuple[int | None, float | None]:
        return self.budget, self.tolerance

    @property
    def most_runs(self) -> int:
        return self.budget or (MOST_RUNS if self.tolerance else 2**31)


class _Progress(Enum):
    CONVERGING = auto()
    STALLED = auto()
    RESOLVED = auto()  # to rounding, at all random points


class Design:
    """The planner of one set of runs. It is local, and keeps only what it could compute again."""

    def __init__(self, runs: Runs) -> None:
        self.runs, self._stages = runs, Stages(runs)
        self._progress: WeakKeyDictionary[Stage, dict[int, _Progress]] = WeakKeyDictionary()
        self._verdicts: dict[bytes, Verdict] = {}

    def __reduce__(self) -> tuple[type, tuple[Runs]]:
        return Design, (self.runs,)

    def awaited(self, limits: Limits) -> int:
        """Return the number of first runs on whose results the next batch is to rest.

        The others keep the ranks busy. A few times as many runs as ranks bridge a slow one, and
        early on so does a small share of the budget, which will all be needed anyway. More
        would starve the axes, which grow only by a third for each round of results.
        """
        planned, ranks = len(self.runs), max(_LEAST_RANKS, limits.ranks)
        total = planned if limits.tolerance else limits.most_runs
        for_ranks = min(planned // 3, 5 * ranks, limits.most_runs // 8)
        under_way = max(
            ranks, planned // 6, for_ranks, min(2 * planned // 3, total // 16, 16 * ranks)
        )
        return min(planned, max(1 + 2 * self.runs.domain.dim, planned - under_way))

    def batch_size(self, limits: Limits) -> int:
        return max(_LEAST_BATCH, len(self.runs) // _BATCHES_PER_PLAN, limits.ranks // 2)

    def next_batch(self, limits: Limits, stop: int, wanted: int = 0) -> Indices:
        """Choose further runs from those before run `stop`, and return their steps.

        There are none if the limits are reached, or if nothing can be said without more results.
        With `wanted`, there are at least so many, even if they rest on little.
        """
        runs = self.runs
        runs.trim_grid()
        room = limits.most_runs - len(runs)
        if not len(runs):
            first = np.vstack([steps_of(Kind.ORIGIN, 1), axis_steps(runs.domain.dim)])
            checks = self._missing_checks(limits, 0, len(first))
            return np.vstack([first, steps_of(Kind.CHECK, checks)])[:room]
        if self._is_full(limits):
            return steps_of(Kind.GRID, 0)
        if self._seems_done(limits, stop):
            return steps_of(Kind.CHECK, self._checks_to_stop(limits))
        count, reserve = max(wanted, self.batch_size(limits)), self._reserve(limits, stop)
        if not wanted and room <= reserve and stop < len(runs):
            return steps_of(Kind.GRID, 0)
        count = min(count, room if wanted or room <= reserve else room - reserve)
        checks = min(count, self._missing_checks(limits, stop, len(runs) + count))
        progress = self._progress_at(size := grid_size(runs, stop))
        random = 0 if progress == _Progress.CONVERGING else int(_RANDOM_SHARE * (count - checks))
        if progress == _Progress.RESOLVED:  # all that is left to find lies where no run has been
            checks += min(random, max(0, _MOST_CHECKS - len(runs.of_kind(Kind.CHECK))))
        scattered = random if progress == _Progress.STALLED else 0
        before, count = len(runs.grid), count - checks - scattered
        stage = self._stages.at(size, learns=False)
        lowest = int(_EXPLORING_SHARE * (before + count)) - int(_EXPLORING_SHARE * before)
        if stage.is_known[: 1 + 2 * runs.domain.dim].mean() < 0.5 and stage.is_known.mean() < 0.5:
            lowest = count  # too little is known to predict anything
        failed = np.flatnonzero(runs.states[runs.of_kind(Kind.GRID, stop)] == State.FAILED)
        stage.decay.grow(runs.grid, count - lowest, lowest, failed, is_bold=False)
        if wanted:
            stage.decay.grow(
                runs.grid, before + count - len(runs.grid), 0, failed[:0], is_bold=True
            )
        steps = runs.grid.first(len(runs.grid)).steps[before - 1 :]
        return np.vstack([steps, steps_of(Kind.SCATTERED, scattered), steps_of(Kind.CHECK, checks)])

    def is_spent(self, limits: Limits, stop: int) -> bool:
        """Whether the runs before run `stop` show that no more should be planned."""
        if self._is_full(limits):
            return True
        return not self._checks_to_stop(limits) and self._seems_done(limits, stop)

    def verdict(self, stop: int) -> Verdict:
        key = (self.runs.states[:stop] * (self.runs.states[:stop] >= State.DONE)).tobytes()
        if key not in self._verdicts:
            self._verdicts = {key: verdict_on(self.runs, self._stages, stop)}
        return self._verdicts[key]

    def failing_streak(self, stop: int) -> Indices:
        """Return the last runs before run `stop` if their failures show a broken simulator.

        The grid may crowd into a region where it cannot work, but random points do not.
        """
        states = self.runs.states[:stop]
        start = 1 + np.flatnonzero(states == State.DONE).max(initial=-1)
        failed = start + np.flatnonzero(states[start:] == State.FAILED)
        random = np.count_nonzero(self.runs.steps[failed, 0] < Kind.ORIGIN)
        is_long = not start or len(failed) >= _LEAST_STREAK
        is_all = not start and len(failed) == len(self.runs)
        return failed if is_all or (is_long and random >= _RANDOM_IN_STREAK) else failed[:0]

    def _missing_checks(self, limits: Limits, stop: int, planned: int) -> int:
        """Return how many checks to add. In the end they are the square root of the runs.

        A budget has half of its own at the start, when there is little else for the ranks to do.
        """
        early = 0 if limits.tolerance else min(_MOST_CHECKS, isqrt(limits.budget or 0) // 2)
        spare = limits.most_runs - 1 - 2 * self.runs.domain.dim
        wanted = min(max(_LEAST_CHECKS, early, isqrt(planned)), max(4, spare // 4))
        failed = np.count_nonzero(
            self.runs.states[self.runs.of_kind(Kind.CHECK, stop)] == State.FAILED
        )
        return max(0, wanted + min(failed, wanted) - len(self.runs.of_kind(Kind.CHECK)))

    def _is_full(self, limits: Limits) -> bool:
        has_all_nodes = len(self.runs.grid) == MOST_NODES**self.runs.domain.dim
        return len(self.runs) >= limits.most_runs or has_all_nodes

    def _checks_to_stop(self, limits: Limits) -> int:
        """Return how many more checks must confirm that the tolerance is met."""
        missing = _CHECKS_TO_STOP - len(self.runs.of_kind(Kind.CHECK))
        return max(0, min(missing, limits.most_runs - len(self.runs)))

    def _seems_done(self, limits: Limits, stop: int) -> bool:
        """Whether the tolerance is met, or is out of reach and there is no budget to spend."""
        if not limits.tolerance:
            return False
        size, checks = grid_size(self.runs, stop), Checks(self.runs, stop)
        if len(checks) < _LEAST_CHECKS // 2 or checks.are_blind:
            return not limits.budget and stop > _MOST_CHECKS
        # A verdict is costly. It waits for a hopeful interpolant, or on a stalled grid for growth.
        stage = self._stages.at(size, learns=False)
        errors = checks.errors(checks.expansion_of(stage, stage.has_learned))
        hope = checks.estimate(errors, stage)[stage.counts].max()
        now, then = len(self.runs), len(self.runs) + self.batch_size(limits)
        is_due = int(log(now, STAGE_GROWTH)) < int(log(then, STAGE_GROWTH))
        if hope > 2 * limits.tolerance and not (
            is_due and self._progress_at(size) != _Progress.CONVERGING
        ):
            return False
        verdict = self.verdict(stop)
        error = verdict.error or np.inf
        is_hopeless = error < ROUNDING or (verdict.converges is False and stop > _MOST_CHECKS)
        return error <= limits.tolerance or (is_hopeless and not limits.budget)

    def _reserve(self, limits: Limits, stop: int) -> int:
        """Return how many of the last runs wait for all others, to repair their failures."""
        share = _RESERVE_PER_FAILURE * np.mean(self.runs.states[:stop] == State.FAILED)
        return int(min(share, _LARGEST_RESERVE) * (limits.budget or 0))

    def _progress_at(self, size: int) -> _Progress:
        stages = self._stages.up_to(size)
        if len(stages) <= _STALL_STAGES:
            return _Progress.CONVERGING
        end = self.runs.of_kind(Kind.GRID)[len(stages[-1].is_known) - 1]
        known = self._progress.setdefault(stages[-1], {})
        if (count := np.count_nonzero(self.runs.states[:end] == State.DONE)) not in known:
            known[count] = _progress(Checks(self.runs, end), stages[-1 - _STALL_STAGES], stages[-1])
        return known[count]


def _progress(checks: Checks, earlier: Stage, later: Stage) -> _Progress:
    """Find a stall if the checks show no progress, and the surpluses agree or miss the error.

    A few checks by themselves would often mistake slow convergence for none.
    """

    def error_of(stage: Stage) -> float:
        return checks.errors(checks.expansion_of(stage, stage.has_learned))[later.counts].max()

    if not len(checks):
        return _Progress.CONVERGING
    error = error_of(later)
    before, after = (
        checks.relative(each.last_terms[None])[later.counts].max() for each in (earlier, later)
    )
    if error <= ROUNDING:
        return _Progress.RESOLVED if after <= _UNSEEN * ROUNDING else _Progress.CONVERGING
    is_doubted = after > _STALL_RATIO * before or error > _UNSEEN * after
    is_stalled = is_doubted and error > _STALL_RATIO * error_of(earlier)
    return _Progress.STALLED if is_stalled else _Progress.CONVERGING
