"""What a fit reports of each level and of the whole, and what it keeps for a restart."""

from collections.abc import Iterator
from math import isfinite
from typing import Any

from ..arrays import Mask
from ..geometry import ClusterTree, Patch
from ..geometry.repeats import Repeats
from ..geometry.spacing import fill_distance, separation_radius
from ..io.checkpoint import Checkpoint, Record
from ..parallel import Phases
from .model import Arrays, Header
from .report import Log, level_line


class Journal:
    """Measures, keeps and logs the levels of one fit. The methods are collective."""

    def __init__(
        self, sites: ClusterTree, log: Log, phases: Phases, checkpoint: Checkpoint
    ) -> None:
        self.levels: list[dict[str, Any]] = []
        self.phases, self.checkpoint = phases, checkpoint
        self._sites, self._log = sites, log
        self._resumed = 0

    def record(
        self, report: dict[str, Any], centres: Patch, members: Patch, is_member: Mask | None
    ) -> None:
        """A level may use only some `centres` of its `members`."""
        number, separation = len(self.levels) + 1, separation_radius(centres)
        level = {
            "level": number,
            "points": centres.tree.size,
            **report,
            "fill_distance": fill_distance(members, self._sites, is_member),
            "separation_radius": separation if isfinite(separation) else None,
            "seconds": self.phases.end(f"level {number}"),
        }
        self.levels.append(level)

    def keep(self, step: int, function: Header, arrays: Arrays) -> None:
        """Keep the last level and then log it, so that its line means that it is safe."""
        if self.checkpoint.folder:
            header = {"step": step, "function": function, "report": self.levels[-1]}
            self.checkpoint.keep(f"level-{len(self.levels)}", header, arrays)
            self.phases.end("checkpoint")
        self._log(level_line(self.levels[-1]))

    def recalled(self) -> Iterator[Record]:
        """What `keep` has kept in earlier runs. Each level joins the report."""
        for header, arrays in self.checkpoint.levels():
            self.levels.append(header["report"])
            self._log(f"{level_line(header['report'])}  resumed")
            yield header, arrays
            self._resumed += 1
            self.phases.end("resume")

    def summary(self, repeats: Repeats, misfit: tuple[float, float]) -> dict[str, Any]:
        """Given the root mean square and the largest misfit."""
        return {
            "points": self._sites.size,
            "merged_rows": repeats.rows,
            "conflicts": repeats.conflicts,
            "levels": self.levels,
            "resumed_levels": self._resumed,
            "rms_misfit": misfit[0],
            "max_misfit": misfit[1],
            **self.phases.summary(),
        }
