"""The results of runs that were made elsewhere: their checks, and their way into the record."""

from typing import Any

import numpy as np

from ...arrays import Floats, Indices
from ...inputs import Shape, checked_queries, checked_rows, row_name
from ...parallel import Comm, allgather_rows, collectively, first_row, reduce_max
from ..column_order import in_model_order
from .matching import PointFinder
from .outcomes import LARGEST_VALUE, checked_outcome
from .runs import Runs, State, summary_of

_ROUNDING = 1e-5  # by which a result that is told again may differ, relative to its size


class Teller:
    """The receiver of one set of runs' results, which remembers how to find their points."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._finder = runs, PointFinder(runs)

    def __reduce__(self) -> tuple[type, tuple[Runs]]:
        return Teller, (self._runs,)

    def tell(self, comm: Comm, points: Any, values: Any, replaces: bool) -> bool:
        """Record all results or, after an error, none. Return whether any is new. Collective."""
        runs = self._runs
        points = in_model_order(comm, points, runs.domain.names, "points")
        points = checked_queries(comm, points, runs.domain.dim, False, "points")
        rows, shape = checked_rows(
            comm, _without_infinities(values), len(points), "values", may_miss=True
        )
        with collectively(comm):
            numbers = self._asked_numbers(comm, points)
        outcomes = [checked_outcome(row.reshape(shape).copy()) for row in rows]
        is_done = np.array([not isinstance(each, str) for each in outcomes], bool)
        if reduce_max(comm, is_done.any()):
            self._require_consistent(comm, shape, numbers[is_done], rows[is_done], replaces)
        # Of several rows for one run, the first with a result counts.
        all_numbers, all_done = allgather_rows(comm, numbers), allgather_rows(comm, is_done)
        order = np.argsort(~all_done, kind="stable")
        chosen = order[np.unique(all_numbers[order], return_index=True)[1]]
        states = runs.states[all_numbers[chosen]]
        is_new = (states == State.ASKED) | (states == State.FAILED) & all_done[chosen]
        runs.forget(all_numbers[chosen := chosen[is_new | replaces]])
        own = chosen - first_row(comm, len(numbers))
        own = own[(own >= 0) & (own < len(numbers))]
        for row in own:
            runs.record(int(numbers[row]), outcomes[row])
        runs.share(comm, numbers[own])
        return bool(len(chosen))

    def _asked_numbers(self, comm: Comm, points: Floats) -> Indices:
        numbers = self._finder.numbers(points)
        is_unknown = np.append(self._runs.states, State.PLANNED)[numbers] == State.PLANNED
        if is_unknown.any():
            row = int(np.argmax(is_unknown))
            raise ValueError(
                f"values are told for {np.count_nonzero(is_unknown):,} unknown points, which ask "
                f"has not handed out; the first is {row_name(comm, row)}, {points[row].tolist()}. "
                "A point must keep the order of its inputs, and six digits, or more where "
                "its bounds are close"
            )
        return numbers

    def _require_consistent(
        self, comm: Comm, shape: Shape, numbers: Indices, rows: Floats, replaces: bool
    ) -> None:
        """Refuse results that differ from earlier ones, or from each other. Collective."""
        runs = self._runs
        if runs.shape not in (None, shape):
            raise ValueError(f"each value must have the shape {runs.shape} as before, not {shape}")
        width = len(summary_of(np.zeros(rows.shape[1])))
        summaries = np.array([summary_of(row) for row in rows]).reshape(-1, width)
        numbers, summaries = allgather_rows(comm, numbers), allgather_rows(comm, summaries)
        _, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
        earlier, is_old = (
            summaries[firsts[places]],
            (runs.states[numbers] == State.DONE) & (not replaces),
        )
        if is_old.any():
            earlier[is_old] = runs.summaries[numbers[is_old]]
        sizes = (
            np.abs(earlier).max(axis=1, keepdims=True) if rows.shape[1] > width else np.abs(earlier)
        )
        if (differs := (np.abs(summaries - earlier) > _ROUNDING * sizes).any(axis=1)).any():
            row = int(np.argmax(differs))
            pair = f": {earlier[row].tolist()} and {summaries[row].tolist()}" * (
                rows.shape[1] == width
            )
            advice = ". To correct the first, tell with replace=True or --replace" * bool(
                is_old[row]
            )
            point = runs.points(numbers[[row]])[0].tolist()
            raise ValueError(f"two different results are told for the point {point}{pair}{advice}")


def _without_infinities(values: Any) -> Any:
    """Return the values with NaN for each that is too large, which marks a failed run too."""
    try:
        array = np.asanyarray(values)
    except ValueError:
        return values  # the check of the rows explains it
    return (
        np.ma.masked_where(np.abs(array) > LARGEST_VALUE, array)
        if array.dtype.kind == "f"
        else values
    )
