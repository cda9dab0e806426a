"""The execution of the runs: each goes to the next free rank, and no rank is set aside.

The ranks share a board. They draw run numbers from a counter on it, and post their results there.
Whichever rank first finds the results that the next batch awaits plans that batch, and posts it for
the others. Without a board, the ranks take the runs in turn, to the same result.
"""

from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter, sleep
from typing import Any

import numpy as np

from ...arrays import Floats, Indices
from ...parallel import Board, Comm, collectively, on_root, one_blas_thread, shared_board
from ..report import Log, paced
from .design import Design, Limits
from .journal import Journal
from .outcomes import outcome_of
from .runs import MOST_SEPARATE_OUTPUTS, State

_LEAST_NEW_RUNS = 2**15  # that a board has room for, after which the ranks meet for a larger one
_POINTS_AT_ONCE = 1024
_NAPS = 1e-4, 0.05  # seconds: a rank without work sleeps a twentieth of its wait, within these
_LEAST_TRIES = 8  # on one rank: so many failures at its start are no chance


class Campaign:
    """The runs of one call of `fit`.

    Attributes
    ----------
    own : list of int
        The runs that this rank has made.
    busy_seconds : float
        The time that they took.
    has_retired : bool
        Whether this rank has left the runs to the others, since all of its own have failed.
    """

    def __init__(
        self, comm: Comm, design: Design, limits: Limits, function: Callable[[Floats], Any],
        journal: Journal, log: Log,
    ) -> None:  # fmt: skip
        self.comm, self.design, self.runs, self.limits = comm, design, design.runs, limits
        self._function, self._journal, self._log = function, journal, paced(log)
        self.own: list[int] = []
        self.busy_seconds, self.has_retired = 0.0, False
        self.queue: list[int] = np.flatnonzero(
            self.runs.states[: limits.most_runs] < State.DONE
        ).tolist()
        self.awaited, self.has_ended = min(design.awaited(limits), limits.most_runs), False
        self.has_planned = False
        self._points: dict[int, Floats] = {}

    def run(self) -> None:
        """Plan and run until the limits are reached. Collective."""
        while self.queue or not self.has_ended:
            room = len(self.queue) + max(_LEAST_NEW_RUNS, len(self.runs)) + self.comm.size
            room = min(room, max(1, self.limits.most_runs))
            with shared_board(self.comm, _BoardWork.cells(room)) as board:
                first = len(self.own)
                try:
                    if board:
                        with collectively(self.comm):
                            _BoardWork(self, board, room).run()
                    else:
                        self._run_in_turns()
                except Exception:
                    self._share_after_error(first)
                    raise
                if board:
                    self.runs.share(self.comm, self.own[first:])
            self.queue.clear()

    def execute(self, place: int) -> int:
        """Make the run at this place of the queue, keep its outcome, and return its number."""
        if (number := self.queue[place]) not in self._points:
            numbers = self.queue[place : place + _POINTS_AT_ONCE]
            self._points = dict(zip(numbers, self.runs.points(np.array(numbers)), strict=True))
        point, start = self._points[number], perf_counter()
        outcome = outcome_of(self._function, point[None].copy())
        self.busy_seconds += perf_counter() - start
        self.runs.record(number, outcome)
        self.own.append(number)
        self._journal.keep(number, point, outcome)
        return number

    def plan(self) -> Indices:
        """Return the next batch, once the awaited runs have ended. All ranks must `adopt` it."""
        self.has_planned = True
        is_broken = len(self.design.failing_streak(self.awaited))
        if is_broken:
            return self.runs.steps[:0]
        with one_blas_thread():
            steps = self.design.next_batch(self.limits, self.awaited)
        self._journal.keep_batch(len(self.runs), steps)
        return steps

    def adopt(self, steps: Indices) -> None:
        """Queue a batch. An empty one makes the next await all runs, and is then the end."""
        runs, most = self.runs, self.limits.most_runs
        if not len(steps):
            self.has_ended = self.awaited >= min(len(runs), most)
            self.awaited = min(len(runs), most)
            return
        self.queue += range(len(runs), len(runs) + len(steps))
        runs.extend(steps)
        self._log(f"{self.awaited:,} runs have ended, and {len(runs):,} are planned")
        self.awaited = self.design.awaited(self.limits)

    def _run_in_turns(self) -> None:
        comm, place = self.comm, 0
        while not self.has_ended:
            if (self.runs.states[: self.awaited] >= State.DONE).all():
                self.adopt(on_root(comm, self.plan))
                continue
            stop, first = len(self.queue), len(self.own)
            with collectively(comm):
                for mine in range(place + comm.rank, stop, comm.size):
                    self.execute(mine)
            self.runs.share(comm, self.own[first:])
            place = stop

    def _share_after_error(self, first: int) -> None:
        """Leave all ranks with the same runs, so that the fit can go on later. Collective."""
        longest = max(self.comm.allgather(self.runs.steps), key=len)
        self.runs.extend(longest[len(self.runs) :])
        with suppress(ValueError):
            self.runs.share(self.comm, self.own[first:])


class _BoardWork:
    """One rank's part in the runs for which one board has room. Nothing in it is collective.

    The board has a ticket counter, an alarm, a count of the ranks that have only failed, a flag and
    a summary for each place of the queue, and the batches. A batch is a claim, its length plus one
    once it is complete, and its steps.
    """

    _TICKETS, _ALARM, _DOUBTERS, _FLAGS = range(4)

    def __init__(self, campaign: Campaign, board: Board, room: int) -> None:
        self._campaign, self._board, self._room = campaign, board, room
        self._summaries = self._FLAGS + room
        self._next_batch = self._summaries + MOST_SEPARATE_OUTPUTS * room
        self._collected = 0

    @classmethod
    def cells(cls, room: int) -> int:
        return cls._FLAGS + (1 + MOST_SEPARATE_OUTPUTS) * room + 6 * (room + 2)

    def run(self) -> None:
        try:
            self._work()
        except Exception:
            self._board.add(self._ALARM, 1)
            raise

    def _work(self) -> None:
        campaign, board = self._campaign, self._board
        if campaign.has_retired:
            self._stand_aside()
        while not board.read(self._ALARM, 1)[0]:
            self._follow_plan(is_idle=False)
            place, since = board.add(self._TICKETS, 1), perf_counter()
            while place >= len(campaign.queue):
                if self._is_closed or board.read(self._ALARM, 1)[0]:
                    return
                sleep(float(np.clip((perf_counter() - since) / 20, *_NAPS)))
                self._follow_plan()
            self._post(place, campaign.execute(place))
            if (
                len(campaign.own) == _LEAST_TRIES
                and (campaign.runs.states[campaign.own] == State.FAILED).all()
            ):
                self._stand_aside()

    def _stand_aside(self) -> None:
        """Leave the runs to the other ranks, unless all fail as this one does.

        A node without the simulator's files or licence fails at once, and would take most runs.
        """
        board, campaign = self._board, self._campaign
        board.add(self._DOUBTERS, 1)
        campaign.has_retired = False
        while board.read(self._DOUBTERS, 1)[0] < campaign.comm.size:
            self._follow_plan()
            if (
                self._is_closed and board.read(self._TICKETS, 1)[0] >= len(campaign.queue)
            ) or board.read(self._ALARM, 1)[0]:
                campaign.has_retired = True
                return
            sleep(_NAPS[1] / 10)

    @property
    def _is_closed(self) -> bool:
        """Whether the plan has ended, or its next batch might not fit on this board."""
        campaign = self._campaign
        most = min(
            campaign.design.batch_size(campaign.limits),
            campaign.limits.most_runs - len(campaign.runs),
        )
        return campaign.has_ended or len(campaign.queue) + most > self._room

    def _follow_plan(self, is_idle: bool = True) -> None:
        """Adopt the batches that other ranks have posted, and plan those that are due.

        A rank's first batch costs it the analysis of all earlier stages. So as long as it has runs
        to make, it leaves the planning to those that have planned before.
        """
        board, campaign = self._board, self._campaign
        while not self._is_closed:
            claims, length = board.read(cell := self._next_batch, 2).tolist()
            if length:
                steps = board.read(cell + 2, 2 * (length - 1)).reshape(-1, 2)
            elif (
                not claims
                and (is_idle or campaign.has_planned)
                and self._has_awaited_results()
                and not board.add(cell, 1)
            ):
                board.post(cell + 2, (steps := campaign.plan()).astype(np.int64).ravel())
                board.add(cell + 1, len(steps) + 1)
            else:
                return
            self._next_batch += 2 + steps.size
            campaign.adopt(steps)

    def _post(self, place: int, number: int) -> None:
        """Post a summary, and then a flag that holds the number of values, or −1 for a failure."""
        runs = self._campaign.runs
        if is_done := runs.states[number] == State.DONE:
            cell = self._summaries + MOST_SEPARATE_OUTPUTS * place
            self._board.post(cell, runs.summaries[number].view(np.int64))
        self._board.add(self._FLAGS + place, runs.outputs if is_done else -1)

    def _has_awaited_results(self) -> bool:
        campaign, runs, start = self._campaign, self._campaign.runs, self._collected
        stop = bisect_left(campaign.queue, campaign.awaited)
        if stop <= start:
            return True
        if not self._board.read(self._FLAGS + stop - 1, 1)[0]:
            return False
        if not (flags := self._board.read(self._FLAGS + start, stop - start)).all():
            return False
        first, count = self._summaries + MOST_SEPARATE_OUTPUTS * start, stop - start
        rows = self._board.read(first, MOST_SEPARATE_OUTPUTS * count).view(float).reshape(count, -1)
        numbers = np.array(campaign.queue[start:stop])
        for outputs in np.unique(flags[flags > 0]).tolist():
            runs.require_outputs(outputs)
            runs.summaries[numbers[flags > 0]] = rows[flags > 0, : runs.summaries.shape[1]]
        runs.states[numbers] = np.where(flags > 0, State.DONE, State.FAILED)
        self._collected = stop
        return True
