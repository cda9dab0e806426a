"""The state of a model of scattered data: a function for each group of columns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats, Indices, root_mean_square
from ..geometry import BoxTree, ClusterTree
from ..geometry.repeats import merge_repeats
from ..io.spatial_index import block_edges, index_of
from ..linalg.pattern import Pattern
from ..parallel import Comm
from .layout import Layout
from .model import Arrays, Header, taken_from
from .records import FitReport, LevelReport
from .samples import Samples
from .stored_terms import StoredSites, require_shapes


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

    def stored(self, sites: ClusterTree) -> tuple[Header, Arrays]:
        """Return a header of plain data, and this rank's rows of each array. Collective."""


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


class Groups(Sequence[Group]):
    """A model's groups, of which only an excerpt may be in memory.

    Attributes
    ----------
    at_hand : list of Group
        The groups as they are in memory. They may lack sites and terms, but no setting.
    """

    def __init__(self, groups: Iterable[Group]) -> None:
        self.at_hand = list(groups)

    def __len__(self) -> int:
        return len(self.at_hand)

    def __getitem__(self, index: Any) -> Any:
        return self.at_hand[index]

    def near(self, points: Floats, margin: float = 0.0) -> list[Group]:
        """Return groups that are right at these embedded points. Collective.

        They also have all sites within `margin` of those.
        """
        return self.at_hand


@dataclass(frozen=True, eq=False)
class Fitted:
    """The groups of a fit, ordered by their first columns. A column without data is in none."""

    layout: Layout
    groups: Groups
    report: FitReport

    @property
    def is_split(self) -> bool:
        """Whether it takes more than one group to give all columns."""
        return len(self.groups.at_hand[0].columns) < self.layout.columns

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
        """Return the header's entry `function`, and this rank's rows of each array. Collective."""
        functions = []
        arrays: Arrays = {}
        for number, group in enumerate(self.groups, start=1):
            points = group.samples.sites.points
            function, own = group.function.stored(group.samples.sites)
            data = {"data/points": points, "data/values": group.samples.values}
            if group.samples.weights is not None:
                data["data/weights"] = group.samples.weights[:, None]
            if group.samples.covariates is not None:
                data["data/covariates"] = group.samples.covariates
            data["data/index"] = index_of(points, block_edges(len(points)), 0.0)
            folder = f"groups/{number}/" * self.is_split
            arrays |= {folder + name: array for name, array in (data | own).items()}
            functions.append(function)
        return {"groups": functions} if self.is_split else functions[0], arrays


def restored_groups(
    comm: Comm,
    header: Header,
    restore_function: Callable[[StoredSites, Header, Arrays], Function],
    arrays: Arrays,
) -> list[Group]:
    """Undo `Fitted.stored`, given the whole header. It empties `arrays`. Collective."""
    layout, report = Layout.from_description(header["layout"]), header["report"]
    stored = [("", header["function"], report, np.arange(layout.columns))]
    if functions := header["function"].get("groups"):
        stored = [
            (f"groups/{n}/", function, own, np.arange(layout.columns)[own["columns"]])
            for n, (function, own) in enumerate(zip(functions, report["groups"], strict=True), 1)
        ]
    groups, dim = [], layout.dim + layout.embedding.lonlat
    for folder, function, own_report, columns in stored:
        own = taken_from(arrays, folder)
        widths = {"data/points": dim, "data/values": len(columns)}
        optional = {"data/weights": 1, "data/covariates": len(layout.covariate_names)}
        require_shapes(comm, own, widths | {n: optional[n] for n in optional if n in own})
        tree, sorting = ClusterTree.sort(comm, own.pop("data/points"))
        weights, covariates = (sorting.forward(own.pop(n)) if n in own else None for n in optional)
        weights = None if weights is None else weights[:, 0]
        samples = Samples(tree, sorting.forward(own.pop("data/values")), weights, covariates)
        restored = restore_function(StoredSites(tree, len(sorting), sorting.forward), function, own)
        groups.append(Group(columns, samples, restored, own_report))
    return groups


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


def _known_values(values: Floats, firsts: Indices, _: Indices) -> tuple[Floats, Floats]:
    """Merge rows of which at most one has a number in each column."""
    return np.fmax.reduceat(values, firsts), np.zeros(len(firsts))
