"""What a fit reports of each level, and of the whole."""

from math import isfinite
from time import perf_counter
from typing import Any

from ..arrays import Mask
from ..geometry import ClusterTree, Patch
from ..geometry.repeats import Repeats
from ..geometry.spacing import fill_distance, separation_radius
from ..parallel import reduce_max
from .report import Log, level_line


class Journal:
    """Measures, times and logs the levels of one fit. The methods are collective."""

    def __init__(self, sites: ClusterTree, log: Log, start: float) -> None:
        """`start` is the `perf_counter` at which the fit began."""
        self.levels: list[dict[str, Any]] = []
        self._sites = sites
        self._log = log
        self._start, self._clock = start, perf_counter()

    def record(
        self, report: dict[str, Any], centres: Patch, members: Patch, is_member: Mask | None
    ) -> None:
        """A level may use only some `centres` of its `members`."""
        separation = separation_radius(centres)
        level = {
            "level": len(self.levels) + 1,
            "points": centres.tree.size,
            **report,
            "fill_distance": fill_distance(members, self._sites, is_member),
            "separation_radius": separation if isfinite(separation) else None,
            "seconds": self._since(self._clock),
        }
        self._clock = perf_counter()
        self.levels.append(level)
        self._log(level_line(level))

    def summary(self, repeats: Repeats, misfit: tuple[float, float]) -> dict[str, Any]:
        """Given the root mean square and the largest misfit."""
        return {
            "points": self._sites.size,
            "merged_rows": repeats.rows,
            "conflicts": repeats.conflicts,
            "levels": self.levels,
            "rms_misfit": misfit[0],
            "max_misfit": misfit[1],
            "ranks": self._sites.comm.size,
            "seconds": self._since(self._start),
        }

    def _since(self, moment: float) -> float:
        return reduce_max(self._sites.comm, perf_counter() - moment)
