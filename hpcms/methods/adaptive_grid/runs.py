"""The record of a surrogate's runs: which points are planned, and what has become of each.

Every rank holds the plan, the states and a summary of each result. A result with few values is its
own summary. A field stays on one rank, and its summary is a random projection (a count sketch),
which keeps the norms of all linear combinations of the fields about the same.
"""

from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache
from math import prod

import numpy as np

from ...arrays import Array, Floats, Indices, offsets_of, ranges, scramble, sum_by
from ...inputs import Shape
from ...parallel import Comm, Exchange, allgather_rows, collectively, ownership_ranges, share_of
from .domain import Domain
from .index_set import GrowingSet
from .outcomes import Outcome

MOST_SEPARATE_OUTPUTS = 32  # more values than these are taken for one field, in one unit
SKETCH_WIDTH = 16  # a norm is then right to about a fifth, which is enough to rank surpluses


class Kind(IntEnum):
    """The purpose of a run. In a step of the plan, all but GRID stand in place of a parent."""

    GRID = 0
    ORIGIN = -1  # the first point of the grid, which has no parent
    CHECK = -2  # a random point to which nothing is fitted
    SCATTERED = -3  # a random point for least squares


class State(IntEnum):
    PLANNED = 0
    ASKED = 1
    DONE = 2
    FAILED = 3


def steps_of(kind: Kind, count: int) -> Indices:
    return np.full((count, 2), (kind, 0), np.intp)


class Runs:
    """All runs, numbered in the order of the plan.

    Attributes
    ----------
    steps : (n, 2) ndarray
        For each run, its parent in the grid and the axis that leads from there; or its `Kind`.
    summaries : (n, k) ndarray
        NaN where a run is not done.
    outputs : int
        The number of values in a result, or 0 before the first.
    fields : dict
        The values of the runs whose fields this rank holds.
    reasons : dict
        Why each failed run has failed.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.grid = domain, GrowingSet(domain.dim)
        self.steps: Indices = np.empty((0, 2), np.intp)
        self.states: Array = np.empty(0, np.int8)
        self.summaries: Floats = np.empty((0, 0))
        self.shape: Shape | None = None
        self.outputs = 0
        self.fields: dict[int, Floats] = {}
        self.reasons: dict[int, str] = {}
        self._by_kind = dict.fromkeys([Kind.GRID, Kind.CHECK, Kind.SCATTERED], np.empty(0, np.intp))

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def is_field(self) -> bool:
        return self.outputs > MOST_SEPARATE_OUTPUTS

    def of_kind(self, kind: Kind, stop: int | None = None) -> Indices:
        """Return the numbers of the runs of one kind, before run `stop`."""
        numbers = self._by_kind[kind]
        return numbers if stop is None else numbers[: np.searchsorted(numbers, stop)]

    def done(self, kind: Kind, stop: int | None = None) -> Indices:
        numbers = self.of_kind(kind, stop)
        return numbers[self.states[numbers] == State.DONE]

    def extend(self, steps: Indices) -> None:
        """Add runs to the plan. The grid holds their points already if it has chosen them."""
        kinds = np.where(steps[:, 0] >= Kind.ORIGIN, Kind.GRID, steps[:, 0])
        for kind, numbers in self._by_kind.items():
            self._by_kind[kind] = np.append(numbers, len(self) + np.flatnonzero(kinds == kind))
        self.steps = np.vstack([self.steps, steps])
        self.grid.extend(self.steps[self.of_kind(Kind.GRID)[len(self.grid) :]])
        self.states = np.append(self.states, np.zeros(len(steps), np.int8))
        self.summaries = np.pad(self.summaries, ((0, len(steps)), (0, 0)), constant_values=np.nan)

    def points(self, numbers: Indices) -> Floats:
        is_random = self.steps[numbers, 0] < Kind.ORIGIN
        points = np.empty((len(numbers), self.domain.dim))
        if is_random.any():
            points[is_random] = self.domain.random_points(numbers[is_random])
        indices = self.grid.first(len(self.grid))
        nodes = self.domain.nodes(indices.node_counts)
        members = np.searchsorted(self.of_kind(Kind.GRID), numbers[~is_random])
        starts, stops = np.searchsorted(indices.members, [members, members + 1])
        edges, rows = ranges(starts, stops - starts), np.flatnonzero(~is_random)
        axes, all_nodes = indices.axes[edges], np.concatenate(nodes)
        firsts = offsets_of(indices.node_counts)[:-1]
        points[rows] = all_nodes[firsts]
        points[rows.repeat(stops - starts), axes] = all_nodes[firsts[axes] + indices.levels[edges]]
        return points

    def record(self, number: int, outcome: Outcome) -> None:
        """Keep the outcome of a run on this rank. The others learn of it through `share`."""
        if isinstance(outcome, str):
            self.states[number], self.reasons[number] = State.FAILED, outcome
            return
        if outcome.shape != self.shape:
            self.require_shape(outcome.shape)
        self.states[number], values = int(State.DONE), outcome.ravel()
        if len(values) > MOST_SEPARATE_OUTPUTS:
            self.fields[number], values = values, summary_of(values)
        self.summaries[number] = values

    def forget(self, numbers: Indices) -> None:
        """Drop the outcomes of these runs, which are then planned again."""
        self.states[numbers], self.summaries[numbers] = State.PLANNED, np.nan
        for number in numbers.tolist():
            self.fields.pop(number, None)
        self._drop_stale_reasons()

    def trim_grid(self) -> None:
        """Drop the points of a batch that was chosen, but never joined the plan."""
        if len(self.grid) > max(1, len(numbers := self.of_kind(Kind.GRID))):
            self.grid = GrowingSet(self.domain.dim, self.steps[numbers[1:]])

    def require_shape(self, shape: Shape) -> None:
        if self.shape is None:
            self.require_outputs(prod(shape))
            self.shape = shape
        elif shape != self.shape:
            raise ValueError(f"one run has values of shape {shape}, and another of {self.shape}")

    def require_outputs(self, count: int) -> None:
        if not self.outputs:
            self.outputs = count
            self.summaries = np.full((len(self), SKETCH_WIDTH if self.is_field else count), np.nan)
        elif count != self.outputs:
            raise ValueError(
                f"the number of values is {count} in one run, and {self.outputs} in another"
            )

    def share(self, comm: Comm, numbers: Iterable[int]) -> None:
        """Tell all ranks of the outcomes that this rank has recorded. Collective."""
        own = np.fromiter(numbers, np.intp)
        failed = {n: self.reasons[n] for n in own[self.states[own] == State.FAILED].tolist()}
        found = comm.allgather((self.shape, failed))
        with collectively(comm):
            for shape, reasons in found:
                if shape is not None:
                    self.require_shape(shape)
                self.reasons |= reasons
                self.states[list(reasons)] = State.FAILED
        if self.shape is not None:
            own = own[self.states[own] == State.DONE]
            done = allgather_rows(comm, own)
            self.summaries[done] = allgather_rows(comm, self.summaries[own])
            self.states[done] = State.DONE
        self._drop_stale_reasons()

    def own_results(self, comm: Comm, states: list[State]) -> tuple[Indices, Floats]:
        """Return this rank's share of the runs in some states, and their values as rows."""
        numbers = np.flatnonzero(
            np.isin(self.states, states) & ((self.states != State.DONE) | (not self.is_field))
        )
        numbers = np.union1d(
            numbers[share_of(comm, len(numbers))], np.fromiter(self.fields, np.intp)
        )
        values = np.full((len(numbers), prod(self.shape or ())), np.nan)
        for row in np.flatnonzero(self.states[numbers] == State.DONE):
            values[row] = (
                self.fields[numbers[row]] if self.is_field else self.summaries[numbers[row]]
            )
        return numbers, values

    def own_columns(self, comm: Comm) -> Floats:
        """Return all runs' values in the columns that this rank fits, NaN if not done. Collective.

        The columns of a field are divided among the ranks. Of other results each rank fits all.
        """
        if not self.is_field:
            return self.summaries
        own = share_of(comm, self.outputs)
        edges = ownership_ranges(comm, own.stop - own.start)
        columns = np.full((len(self), own.stop - own.start), np.nan)
        if comm.size == 1:
            for number, values in self.fields.items():
                columns[number] = values
            return columns
        numbers = np.fromiter(self.fields, np.intp)
        for rank in range(comm.size):  # one receiver at a time, so that only its share is copied
            part = slice(edges[rank], edges[rank + 1])
            rows = np.array([values[part] for values in self.fields.values()])
            exchange = Exchange(comm, np.full(len(numbers), rank))
            arrived = exchange.forward(numbers)
            rows = exchange.forward(rows.reshape(len(numbers), part.stop - part.start))
            if rank == comm.rank:
                columns[arrived] = rows
        return columns

    def _drop_stale_reasons(self) -> None:
        failed = np.flatnonzero(self.states == State.FAILED).tolist()
        self.reasons = {number: self.reasons[number] for number in failed}


def summary_of(values: Floats) -> Floats:
    if len(values) <= MOST_SEPARATE_OUTPUTS:
        return values
    buckets, signs = _sketch(len(values))
    return sum_by(buckets, (signs * values)[:, None], SKETCH_WIDTH)[:, 0]


@lru_cache(4)
def _sketch(count: int) -> tuple[Indices, Floats]:
    draws = (scramble(np.arange(count)) >> np.uint64(32)).astype(np.intp)
    return draws % SKETCH_WIDTH, 1.0 - 2 * (draws // SKETCH_WIDTH % 2)
