"""The checkpoint of an adaptive grid: its plan and the outcome of each run, kept as they arise.

See docs/model-format.md. The budget is no part of it, so a later launch may have a larger one.
"""

from zlib import crc32

import numpy as np

from ...arrays import Floats, Indices
from ...io.checkpoint import Checkpoint
from ...io.ledger import Ledger
from ...parallel import Comm, collectively, on_root, share_of
from .outcomes import Outcome
from .runs import Runs, State


class Journal:
    """Three ledgers: the batches, the results and the failures. Without a folder it does nothing.

    The constructor and `restore` are collective.
    """

    def __init__(self, comm: Comm, folder: str | None, runs: Runs, source: str | None) -> None:
        self._comm, self._folder = comm, folder
        identity = {"method": "adaptive sparse grid", "inputs": runs.domain.description}
        checkpoint = Checkpoint(comm, folder, lambda: identity)
        self._plan, self._results, self._failures = (
            Ledger(checkpoint, name) for name in ("plan", "results", "failures")
        )
        if self._results.done:
            kept = checkpoint.remembered("source", lambda: {"name": source})["name"]
            require_same_source(f"the checkpoint {folder}", kept, source)
        else:  # a simulator that has only failed may have been mended
            checkpoint.keep("source", {"name": source})

    def keep_batch(self, first: int, steps: Indices) -> None:
        if len(steps):
            self._plan.keep(first, first + len(steps), steps.ravel().astype(float), syncs=True)

    def keep(self, number: int, point: Floats, outcome: Outcome) -> None:
        if not self._folder:
            return
        if isinstance(outcome, str):
            self._failures.keep(number, number + 1, np.array([*map(ord, outcome)], float))
        else:
            head = [_digest(point), outcome.ndim, *outcome.shape]
            self._results.keep(number, number + 1, np.append(head, outcome))

    def restore(self, runs: Runs) -> None:
        """Add to the runs what earlier launches have kept, and keep the rest of their plan."""
        if not self._folder:
            return
        comm, steps = self._comm, on_root(self._comm, self._kept_steps)
        common = min(len(steps), len(runs))
        if not np.array_equal(steps[:common], runs.steps[:common]):
            raise ValueError(f"the checkpoint {self._folder} holds other runs than the model does")
        on_root(comm, lambda: self.keep_batch(common, runs.steps[common:]))
        results, failures = (
            np.array([start for start, _ in ledger.ranges], np.intp)
            for ledger in (self._results, self._failures)
        )
        with collectively(comm):
            try:
                runs.extend(steps[common:])
                is_new = runs.states < State.DONE
                failures = np.setdiff1d(failures[is_new[failures]], results)
                results = results[runs.states[results] != State.DONE]
            except LookupError:
                raise ValueError(
                    f"the checkpoint {self._folder} has lost a part of its plan"
                ) from None
            results, failures = (each[share_of(comm, len(each))] for each in (results, failures))
            for number, point in zip(results.tolist(), runs.points(results), strict=True):
                runs.record(number, self._result(number, point))
            for number in failures.tolist():
                runs.record(
                    number, "".join(map(chr, _recalled(self._failures, number).astype(int)))
                )
        runs.share(comm, np.append(results, failures))

    def _kept_steps(self) -> Indices:
        batches, count = [np.empty(0)], 0
        for start, stop in self._plan.ranges:
            if start == count:
                batches.append(_recalled(self._plan, start, count := stop))
        return np.concatenate(batches).astype(np.intp).reshape(-1, 2)

    def _result(self, number: int, point: Floats) -> Floats:
        numbers = _recalled(self._results, number)
        if numbers[0] != _digest(point):
            raise ValueError(
                f"run {number + 1:,} in the checkpoint {self._folder} is at another point than its "
                "plan says: two launches may have used the folder at once"
            )
        start = 2 + int(numbers[1])
        return numbers[start:].reshape(numbers[2:start].astype(int))


def require_same_source(holder: str, kept: str | None, source: str | None) -> None:
    """Refuse to mix the runs of two simulators. Only a job file gives them labels."""
    if kept and source and kept != source:
        raise ValueError(
            f"{holder} has runs of another simulator, or of another version: {kept}, and not "
            f"{source}. If their results are the same, give --same-simulator"
        )


def _recalled(ledger: Ledger, start: int, stop: int | None = None) -> Floats:
    numbers = ledger.recall(start, stop or start + 1)
    assert numbers is not None
    return numbers


def _digest(point: Floats) -> float:
    return crc32(point.astype("<f4").tobytes())
