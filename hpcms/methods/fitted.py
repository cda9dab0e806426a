"""The state of a model of scattered data: a function for each group of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Floats, Indices, root_mean_square
from ..geometry import BoxTree, ClusterTree, Partition
from ..geometry.repeats import merge_repeats
from ..linalg.pattern import Pattern
from ..parallel import Comm, reduce_max
from .layout import Layout
from .model import Arrays, Header
from .records import FitReport, LevelReport
from .samples import Samples


class Function(Protocol):
    """A fitted function, which a rank evaluates in its own cells without communication."""

    def values(self, targets: BoxTree) -> Floats:
        """Return the values, of shape (len(targets), m)."""

    def gradients(self, targets: BoxTree) -> Floats:
        """Return the gradients, of shape (len(targets), d, m)."""

    def coarsest(self, count: int) -> "Function":
        """Return the function as it was after its first `count` levels."""

    def pattern(self, comm: Comm, index: int, report: LevelReport) -> Pattern:
        """Return the sparsity pattern of one level's matrix, given its report. Collective."""

    def stored(self) -> tuple[Header, Arrays]:
        """Return a header of plain data, and this rank's rows of each array."""


@dataclass(frozen=True, eq=False)
class Group:
    """Columns of the values that share their sites, their kernel and their matrices.

    Attributes
    ----------
    columns : array of int
        Their indices among all columns.
    misses_data : bool
        Whether the fit has warned that it is farther from its data than it should be.
    """

    columns: Indices
    samples: Samples
    function: Function
    report: FitReport
    misses_data: bool = False


@dataclass(frozen=True, eq=False)
class Fitted:
    """The groups of a fit, ordered by their first columns. A column without data is in none."""

    layout: Layout
    groups: list[Group]
    report: FitReport

    @property
    def is_split(self) -> bool:
        """Whether it takes more than one group to give all columns."""
        return len(self.groups[0].columns) < self.layout.columns

    @property
    def samples(self) -> Samples:
        """The distinct sites of all groups, with NaN in the gaps. Collective, if it is split."""
        if not self.is_split:
            return self.groups[0].samples
        tables = [
            np.full((len(g.samples.values), self.layout.columns), np.nan) for g in self.groups
        ]
        for table, group in zip(tables, self.groups, strict=True):
            table[:, group.columns] = group.samples.values
        points = np.concatenate([group.samples.sites.points for group in self.groups])
        sites, values = ClusterTree.build(self.groups[0].samples.comm, points, np.vstack(tables))
        return Samples(*merge_repeats(sites, values, True, _known_values)[:2])

    @property
    def function(self) -> Function:
        """The function of the first group, which has all columns unless the fit is split."""
        return self.groups[0].function

    def stored(self) -> tuple[Header, Arrays]:
        """Return the header's entry `function`, and this rank's rows of each array."""
        functions = []
        arrays: Arrays = {}
        for number, group in enumerate(self.groups, start=1):
            function, own = group.function.stored()
            data = {"data/points": group.samples.sites.points, "data/values": group.samples.values}
            folder = f"groups/{number}/" * self.is_split
            arrays |= {folder + name: array for name, array in (data | own).items()}
            functions.append(function)
        return {"groups": functions} if self.is_split else functions[0], arrays

    @classmethod
    def restore(
        cls,
        comm: Comm,
        header: Header,
        arrays: Arrays,
        restore_function: Callable[[Partition, Header, Arrays], Function],
    ) -> "Fitted":
        """Undo `stored`, given the whole header and any share of the arrays' rows. Collective."""
        layout, report = Layout.from_description(header["layout"]), header["report"]
        stored = [("", header["function"], report, np.arange(layout.columns))]
        if functions := header["function"].get("groups"):
            stored = [
                (f"groups/{n}/", function, own, np.arange(layout.columns)[own["columns"]])
                for n, (function, own) in enumerate(
                    zip(functions, report["groups"], strict=True), 1
                )
            ]
        groups, dim = [], layout.dim + layout.embedding.lonlat
        for folder, function, own_report, columns in stored:
            own = {
                name.removeprefix(folder): a
                for name, a in arrays.items()
                if name.startswith(folder)
            }
            require_shapes(comm, own, {"data/points": dim, "data/values": len(columns)})
            samples = Samples(*ClusterTree.build(comm, own["data/points"], own["data/values"]))
            restored = restore_function(samples.sites.partition, function, own)
            groups.append(Group(columns, samples, restored, own_report))
        return cls(layout, groups, report)


def joint_report(groups: Sequence[Group], sites: int) -> FitReport:
    """Return the first group's report, with the totals of all groups and the report of each."""
    reports: list[FitReport] = [{"columns": g.columns.tolist(), **g.report} for g in groups]
    return {
        **groups[0].report,
        "merged_rows": max(report["merged_rows"] for report in reports),
        "conflicts": max(report["conflicts"] for report in reports),
        "max_misfit": max(report["max_misfit"] for report in reports),
        "points": sites,
        "resumed_levels": sum(report["resumed_levels"] for report in reports),
        "rms_misfit": root_mean_square([r["rms_misfit"] for r in reports for _ in r["columns"]]),
        "groups": reports,
    }


def require_shapes(comm: Comm, arrays: Arrays, widths: dict[str, int]) -> None:
    """Check the shapes of stored arrays, since compiled code trusts them. Collective."""
    rows = len(arrays[next(iter(widths))])
    if reduce_max(comm, any(arrays[name].shape != (rows, widths[name]) for name in widths)):
        raise TypeError(f"{' and '.join(widths)} have the wrong shapes")


def _known_values(values: Floats, firsts: Indices, _: Indices) -> tuple[Floats, Floats]:
    """Merge rows of which at most one has a number in each column."""
    return np.fmax.reduceat(values, firsts), np.zeros(len(firsts))
