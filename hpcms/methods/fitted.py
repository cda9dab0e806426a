"""What a fit of scattered data has found: a function for each group of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats, Indices, hypot_mean
from ..geometry import BoxTree, ClusterTree, Partition
from ..geometry.repeats import merge_repeats
from ..linalg.pattern import Pattern
from ..parallel import Comm, reduce_max
from .layout import Layout
from .model import Arrays, Header
from .samples import Samples


class Function(Protocol):
    """A fitted function, which a rank evaluates in its own cells without communication."""

    def values(self, targets: BoxTree) -> Floats:
        """Shape (len(targets), m)."""

    def gradients(self, targets: BoxTree) -> Floats:
        """Shape (len(targets), d, m)."""

    def coarsest(self, count: int) -> "Function":
        """The function as it was after its first `count` levels."""

    def pattern(self, comm: Comm, index: int, report: Header) -> Pattern:
        """That of one level's matrix, given the level's report. Collective."""

    def stored(self) -> tuple[Header, Arrays]:
        """Plain data, and this rank's rows of each array."""


@dataclass(frozen=True, eq=False)
class Group:
    """Columns of the values that share their sites, their kernel and their matrices.

    Attributes:
        columns: their places among all columns.
        misses_data: whether the fit has warned that it is farther from its data than it should be.
    """

    columns: Indices
    samples: Samples
    function: Function
    report: dict[str, Any]
    misses_data: bool = False


@dataclass(frozen=True, eq=False)
class Fitted:
    """The groups are in the order of their first columns. A column without data is in none."""

    layout: Layout
    groups: list[Group]
    report: dict[str, Any]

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
        """That of the first group, which has all columns unless the fit is split."""
        return self.groups[0].function

    def around(self, column: int) -> tuple["Fitted", int]:
        """The fit of the one group that has the column, and the column's place in it."""
        if not self.is_split:
            return self, column
        labels = self.layout.value_labels
        if not (group := next((each for each in self.groups if column in each.columns), None)):
            raise ValueError(f"the model has no data for {labels[column]}")
        names, count = [labels[each] for each in group.columns], len(group.columns)
        layout = replace(self.layout, value_shape=(count,), value_names=names)
        alone = Fitted(layout, [replace(group, columns=np.arange(count))], group.report)
        return alone, group.columns.tolist().index(column)

    def stored(self) -> tuple[Header, Arrays]:
        """The header's entry `function`, and this rank's rows of each array."""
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


def joint_report(groups: Sequence[Group], sites: int) -> dict[str, Any]:
    """The first group's, with counts and misfits for all of them, and with each one's own."""
    reports = [{"columns": group.columns.tolist(), **group.report} for group in groups]
    misfits = [report["rms_misfit"] for report in reports for _ in report["columns"]]
    return {
        **groups[0].report,
        **{key: max(r[key] for r in reports) for key in ("merged_rows", "conflicts", "max_misfit")},
        "points": sites,
        "resumed_levels": sum(report["resumed_levels"] for report in reports),
        "rms_misfit": hypot_mean(misfits),
        "groups": reports,
    }


def require_shapes(comm: Comm, arrays: Arrays, widths: dict[str, int]) -> None:
    """Stored arrays have these widths and equal lengths, as compiled loops trust. Collective."""
    rows = len(arrays[next(iter(widths))])
    if reduce_max(comm, any(arrays[name].shape != (rows, widths[name]) for name in widths)):
        raise TypeError(f"{' and '.join(widths)} have the wrong shapes")


def _known_values(values: Floats, firsts: Indices, _: Indices) -> tuple[Floats, Floats]:
    """Merges rows of which at most one has a number in each column."""
    return np.fmax.reduceat(values, firsts), np.zeros(len(firsts))
