"""The record of a fit's levels: their reports, their log lines and their checkpoints."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from .._native.nearest import nearest
from ..arrays import Floats, Mask, scramble
from ..geometry import ClusterTree, Halo
from ..geometry.repeats import Repeats
from ..geometry.spacing import fill_distance, separation_radius
from ..io.checkpoint import Checkpoint, Record
from ..parallel import Phases, reduce_sum
from . import error_estimate
from .records import FitReport, LevelReport
from .report import Log, level_line

_SAMPLE = 4096  # sites that judge a level of the caller's; the RMS is then good to a few per cent
_ORDER_ROUNDING = 1e-10  # a swap of two neighbours among n sites in the plane gives about 0.2 / n
_FEWEST_UNSEEN = 4  # with fewer, a level's RMS error is little more than a guess
_FEWEST_SITES = 8  # with four, a third of the estimates are over three times too low


class LevelRecorder:
    """It measures, stores and logs the levels of one fit. The methods are collective."""

    def __init__(
        self, sites: ClusterTree, log: Log, phases: Phases, checkpoint: Checkpoint
    ) -> None:
        self.levels: list[LevelReport] = []
        self.phases, self.checkpoint = phases, checkpoint
        self.shares: Floats | None = (
            None  # of the sites in the estimated error; None for equal ones
        )
        self._sites, self._log = sites, log
        self._resumed = 0
        # For each level, each column's RMS error at the sites that it lacks, if there are enough.
        self._unseen: list[list[float] | None] = []
        self._earlier = {phase["phase"]: phase["seconds"] for phase in phases.reports}

    def record(
        self,
        report: LevelReport,
        centres: Halo,
        members: Halo,
        is_member: Mask | None,
        errors: Floats,
    ) -> None:
        """Add a level, which may use only some `centres` of its `members`.

        `is_member` marks the sites that are members, if that is known. `errors` is the (n, m)
        residual at the sites after this level, in units of the values' spread.
        """
        separation = separation_radius(centres)
        fill = fill_distance(members, self._sites, is_member)
        self._unseen.append(self._unseen_errors(members, is_member, errors) if fill else None)
        distances: LevelReport = {
            "fill_distance": fill,
            "separation_radius": separation if isfinite(separation) else None,
        }
        self._add({"points": centres.tree.size, **report, **distances})

    def record_opening(self, report: LevelReport, unseen_errors: Floats) -> None:
        """Add a level that has drawn on all sites, with each column's error between them."""
        self._unseen.append(unseen_errors.tolist())
        self._add({"fill_distance": 0.0, "separation_radius": None, **report})

    @property
    def opening_errors(self) -> Floats:
        """The unseen errors of the first level, which must be from `record_opening`."""
        return np.array(self._unseen[0])

    def keep(self, step: int, stored: Callable[[ClusterTree], Record], **more: Any) -> None:
        """Store the last level and then log it, so that a logged level is safe on disk.

        `stored` gives its header and arrays on the sites, and `more` adds to that header.
        """
        if self.checkpoint.folder:
            function, arrays = stored(self._sites)
            header = {"step": step, "function": function | more, "report": self.levels[-1]}
            header |= {"unseen_errors": self._unseen[-1], "order": self._order.tolist()}
            self.checkpoint.keep(f"level-{len(self.levels)}", header, arrays)
            self.phases.end("checkpoint")
        self._log(level_line(self.levels[-1]))

    def resumed_levels(self) -> Iterator[Record]:
        """Yield the levels that earlier runs have stored, and add each to the report."""
        for header, arrays in self.checkpoint.levels():
            if np.abs(header.get("order", self._order) - self._order).max() > _ORDER_ROUNDING:
                raise ValueError(
                    f"the checkpoint {self.checkpoint.folder} has the sites in another order, as "
                    "another kind of processor may sort them: resume there, or start afresh"
                )
            self.levels.append(header["report"])
            self._unseen.append(header.get("unseen_errors"))
            self._log(f"{level_line(header['report'])}  resumed")
            yield header, arrays
            self._resumed += 1
            self.phases.end("resume")

    def estimated_errors(self, are_thinned: bool, reach: float = 1.0) -> Floats | None:
        """Return `error_estimate.from_levels`, or None if no level has left enough sites unseen."""
        pairs = zip(self.levels, self._unseen, strict=True)
        known = [(level["fill_distance"], errors) for level, errors in pairs if errors]
        known = [(fill, errors) for fill, errors in known if fill]
        return error_estimate.from_levels(self._sites, known, are_thinned, reach) if known else None

    @property
    def can_estimate(self) -> bool:
        """Whether there are sites enough to tell; dim + 1 of them fit any linear trend."""
        return self._sites.size >= max(_FEWEST_SITES, self._sites.local.dim + 2)

    def estimated_rmse(
        self, errors: Floats | None, misfits: Floats, units: Floats
    ) -> list[float | None]:
        """Return the report's entry. No fit is nearer to unseen sites than to its own."""
        if errors is None or not self.can_estimate:
            return [None] * len(units)
        return (units * np.maximum(errors, misfits)).tolist()

    def summary(self, repeats: Repeats, misfit: tuple[float, float]) -> FitReport:
        """Return the entries that all methods report, given the RMS and the largest misfit."""
        return {
            "points": self._sites.size,
            "merged_rows": repeats.rows,
            "conflicts": repeats.conflicts,
            "levels": self.levels,
            "resumed_levels": self._resumed,
            "rms_misfit": misfit[0],
            "max_misfit": misfit[1],
        }

    @cached_property
    def _order(self) -> Floats:
        """A weighted mean of the sites that tells their order, to which stored levels refer."""
        sites, (corner, _) = self._sites, self._sites.partition.bounds
        weights = scramble(sites.numbers) / 2.0**64 - 0.5
        sums = reduce_sum(sites.comm, weights @ (sites.points - corner))
        return sums / ((sites.partition.diameter or 1) * sites.size**0.5)

    def _add(self, report: LevelReport) -> None:
        phase = f"level {len(self.levels) + 1}"
        seconds = self.phases.end(phase) - self._earlier.get(phase, 0.0)
        self.levels.append({"level": len(self.levels) + 1, **report, "seconds": seconds})

    def _unseen_errors(
        self, members: Halo, is_member: Mask | None, errors: Floats
    ) -> list[float] | None:
        sites, shares = self._sites, self.shares
        if is_member is None:
            rows = sites.sample(_SAMPLE)
            errors = errors[rows[nearest(sites.points[rows], members.points, 0.0, False)[0] < 0]]
            shares = None
        else:
            errors = errors.compress(~is_member, axis=0)
            shares = None if shares is None else shares[~is_member]
        weighted = errors if shares is None else errors * shares[:, None]
        sizes = len(errors), len(errors) if shares is None else shares.sum()
        count, total, *squares = reduce_sum(
            sites.comm, np.r_[sizes, np.einsum("ij,ij->j", weighted, errors)]
        )
        if count < min(_FEWEST_UNSEEN, sites.size // 2):
            return None
        return np.sqrt(np.array(squares) / total).tolist()
