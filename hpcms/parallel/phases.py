"""The time, load imbalance, memory and communication volume of each phase of a run."""

from collections import defaultdict
from time import perf_counter
from typing import Any, TypedDict

import numpy as np

from ..arrays import Floats
from .collective import Comm, reduce_max, reduce_sum
from .memory import peak_memory
from .traffic import TOTAL


class PhaseReport(TypedDict):
    """The cost of one phase, which is the same on all ranks. See docs/clusters.md.

    Attributes
    ----------
    phase : str
        The name of the phase.
    seconds : float
        The wall time on the slowest rank.
    imbalance : float
        The largest time that a rank spent outside communication, over the mean. 1 is even.
    peak_memory : int
        The largest resident set size of any rank up to the end of the phase, in bytes.
    bytes_sent : int
        The bytes sent by the rank that sent most.
    bytes_sent_by_all : int
        The bytes sent by all ranks together.
    """

    phase: str
    seconds: float
    imbalance: float
    peak_memory: int
    bytes_sent: int
    bytes_sent_by_all: int


class Phases:
    """A profiler for consecutive phases: each phase begins where the previous one ended."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._begun = perf_counter()
        self._local_costs: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(3))
        self._reports: dict[str, PhaseReport] = {}
        self._start = _read_counters()

    @property
    def reports(self) -> list[PhaseReport]:
        """The report of each phase, in the order in which the phases first ended."""
        return list(self._reports.values())

    def adopt(self, reports: list[PhaseReport]) -> None:
        """Take over the reports of a nested call, which cover the time since the last phase."""
        self._reports |= {report["phase"]: report for report in reports}
        for report in reports:  # a later phase of that name adds to it
            self._local_costs[report["phase"]] = np.array(
                [report["seconds"], 0.0, report["bytes_sent"]]
            )
        self._start = _read_counters()

    def end(self, name: str) -> float:
        """End the current phase, and return the seconds under its name so far. Collective.

        The costs of phases with the same name accumulate.
        """
        self._local_costs[name] += _read_counters() - self._start
        seconds, waited, sent = self._local_costs[name]
        busy = max(seconds - waited, 1e-9)  # keeps the imbalance's denominator positive
        largest = reduce_max(self._comm, [seconds, busy, sent, peak_memory()]).tolist()
        all_busy, all_sent = reduce_sum(self._comm, [busy, sent]).tolist()
        self._reports[name] = {
            "phase": name,
            "seconds": largest[0],
            "imbalance": largest[1] * self._comm.size / all_busy,
            "peak_memory": int(largest[3]),
            "bytes_sent": int(largest[2]),
            "bytes_sent_by_all": int(all_sent),
        }
        self._start = _read_counters()
        return largest[0]

    def summary(self) -> dict[str, Any]:
        """Return the entries `ranks`, `seconds` and `phases` of a run's report. Collective."""
        return {
            "ranks": self._comm.size,
            "seconds": reduce_max(self._comm, perf_counter() - self._begun),
            "phases": self.reports,
        }


def _read_counters() -> Floats:
    return np.array([perf_counter(), TOTAL.waited, TOTAL.sent])
