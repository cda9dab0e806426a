"""The splitting of a fit into sets of columns whose values are known at the same sites."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Indices
from ..errors import DataWarning, warn
from ..geometry import Partition
from ..geometry.repeats import Repeats
from ..io.checkpoint import Checkpoint
from ..parallel import Comm, Phases, collectively, reduce_min, release_free_memory
from .layout import Layout
from .observations import Observations, group_by_missing_rows
from .recorder import LevelRecorder
from .report import Log, listed
from .samples import Samples

# A function that sorts rows into a tree and merges duplicate sites, as `Samples.distinct` does.
SortAndMerge = Callable[
    [Comm, Floats, Floats, Partition | None, Floats | None, Floats | None], tuple[Samples, Repeats]
]


@dataclass(frozen=True, eq=False)
class ColumnSet:
    """Some columns of the values, at the distinct sites where they are known.

    Attributes
    ----------
    columns : ndarray
        The indices of these columns among all columns.
    samples : Samples
        The sites, with the values of these columns.
    levels : list of (Samples, float)
        The levels given to `fit_levels`, if any, with their length scales. The last holds
        `samples`.
    repeats : Repeats
        The duplicates that were merged in `samples`.
    checkpoint : Checkpoint
        This set's section of the fit's checkpoint.
    """

    columns: Indices
    samples: Samples
    levels: list[tuple[Samples, float]]
    repeats: Repeats
    checkpoint: Checkpoint
    layout: Layout
    phases: Phases
    log: Log

    def only(self, columns: Indices) -> "ColumnSet":
        """Return the subset with the given columns, which are counted within this set."""
        if len(columns) == len(self.columns):
            return self
        samples = self.samples.only(columns)
        levels = [
            (samples if level is self.samples else level.only(columns), scale)
            for level, scale in self.levels
        ]
        own = self.checkpoint.section(f"group-{self.columns[columns[0]] + 1}")
        return replace(
            self, columns=self.columns[columns], samples=samples, levels=levels, checkpoint=own,
            repeats=self.repeats.only(columns),
        )  # fmt: skip

    def recorder(self) -> LevelRecorder:
        """Return a new recorder for the levels of this set."""
        return LevelRecorder(self.samples.sites, self.log, self.phases, self.checkpoint)

    def announce(self, lines: str) -> None:
        """Log the lines that open this set's fit, after its columns' names unless it has all."""
        if len(self.columns) < self.layout.columns:
            self.log(f"values {listed(self.layout.value_labels, self.columns)}")
        self.log(lines)


def column_sets_of(
    tables: list[Observations],
    layout: Layout,
    distinct: SortAndMerge,
    checkpoint: Checkpoint,
    phases: Phases,
    log: Log,
) -> Iterator[ColumnSet]:
    """Yield each set of columns with the same missing rows, sorted into a cluster tree. Collective.

    The list `tables` is emptied as the last set is sorted, to free any copies of the data.
    """
    comm, has_warned = checkpoint.comm, False
    sets, empty = _fitted_columns(comm, tables)
    if empty:
        labels = listed(layout.value_labels, empty)
        where = " on some level" * (len(tables) > 1)
        warn(f"no value is known of {labels}{where}, so the model gives NaN for it", DataWarning)
    scales = [table.length_scale for table in tables if table.length_scale]
    for columns in sets:
        unsorted = tables if columns is sets[-1] else tables.copy()
        samples, repeats = sorted_samples(comm, unsorted.pop(), columns, layout, distinct, None)
        levels: list[Samples] = []
        merged, partition = [repeats], samples.sites.partition
        while unsorted:
            release_free_memory(samples.values.nbytes)
            try:
                found = sorted_samples(comm, unsorted.pop(0), columns, layout, distinct, partition)
            except ValueError as error:
                raise ValueError(f"level {len(levels) + 1}: {error}") from None
            levels.append(found[0])
            merged.append(found[1])
            del found
        if not has_warned and (first := next((each for each in merged if each.rows), None)):
            has_warned = True
            warn(f"{first}{_hint_at_copies(first, samples, comm.size)}", DataWarning)
        is_all = len(columns) == layout.columns
        own = checkpoint if is_all else checkpoint.section(f"gaps-{columns[0] + 1}")
        phases.end("sort")
        given = list(zip([*levels, samples], scales, strict=False))
        levels.clear()  # the fit may free them
        yield ColumnSet(columns, samples, given, repeats, own, layout, phases, log)


def _fitted_columns(comm: Comm, tables: list[Observations]) -> tuple[list[Indices], list[int]]:
    """Return the sets of columns to fit, and the columns that have no value in some table."""
    sets, empty = [], []
    for columns in group_by_missing_rows(comm, tables):
        is_blank = [np.isnan(table.values[:, columns[0]]).all() for table in tables]
        if reduce_min(comm, is_blank).any():
            empty += columns.tolist()
        else:
            sets.append(columns)
    if not sets:
        raise ValueError("there is nothing to fit: no column has values on all levels")
    return sets, sorted(empty)


def sorted_samples(
    comm: Comm,
    table: Observations,
    columns: Indices,
    layout: Layout,
    distinct: SortAndMerge = Samples.distinct,
    partition: Partition | None = None,
) -> tuple[Samples, Repeats]:
    """Embed the sites at which the columns are known, and sort them into a tree. Collective."""
    points, values, weights, covariates = table.points, table.values, *table.extras
    with collectively(comm):
        layout.embedding.require_valid(points)
    if len(columns) < layout.columns:
        rows = np.flatnonzero(~np.isnan(values[:, columns[0]]))
        points, values = points[rows], values[np.ix_(rows, columns)]
        weights, covariates = (None if extra is None else extra[rows] for extra in table.extras)
    return distinct(comm, layout.embedding(points), values, partition, weights, covariates)


def _hint_at_copies(repeats: Repeats, samples: Samples, ranks: int) -> str:
    """Name the likely cause if there are as many repeats as a serial script makes under MPI."""
    if ranks == 1 or repeats.rows < (ranks - 1) * samples.sites.size:
        return ""
    return (
        f". If all {ranks} ranks have passed the same rows, each measurement counts {ranks} times, "
        "which distorts any estimate of the noise: pass each row on one rank only"
    )
