"""What each part of a run has cost."""

from collections import defaultdict
from time import perf_counter
from typing import Any

import numpy as np

from ..arrays import Floats
from .collective import Comm, reduce_max, reduce_sum
from .memory import peak_memory
from .traffic import TOTAL


class Phases:
    """Each phase begins where the last one has ended."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._begun = perf_counter()
        self._own: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(3))
        self._reports: dict[str, dict[str, Any]] = {}
        self._start = _readings()

    @property
    def reports(self) -> list[dict[str, Any]]:
        """Plain data, the same on all ranks. See docs/clusters.md."""
        return list(self._reports.values())

    def adopt(self, reports: list[dict[str, Any]]) -> None:
        """Those of a call that has measured the time since the last phase itself."""
        self._reports |= {report["phase"]: report for report in reports}
        for report in reports:  # a later phase of that name adds to it
            self._own[report["phase"]] = np.array([report["seconds"], 0.0, report["bytes_sent"]])
        self._start = _readings()

    def end(self, name: str) -> float:
        """Returns its seconds. Phases of one name add up. Collective."""
        self._own[name] += _readings() - self._start
        seconds, waited, sent = self._own[name]
        busy = max(seconds - waited, 1e-9)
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
        self._start = _readings()
        return largest[0]

    def summary(self) -> dict[str, Any]:
        """The end of a fit's report. Collective."""
        return {
            "ranks": self._comm.size,
            "seconds": reduce_max(self._comm, perf_counter() - self._begun),
            "phases": self.reports,
        }


def _readings() -> Floats:
    return np.array([perf_counter(), TOTAL.waited, TOTAL.sent])
