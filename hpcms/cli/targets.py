"""Where `hpcms eval` evaluates: a grid of its own, or the points, grid or mesh of a file."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, Floats
from ..errors import DataWarning, warn
from ..io.coordinates import Axes, Convert
from ..io.grid import Grid
from ..io.meshes import Mesh
from ..io.outputs import KeptColumn, suffixes_of
from ..io.tables import (
    Selection,
    covariates_at_nodes,
    read_grid,
    require_clear_queries,
    select_for_queries,
    with_covariates,
)
from ..io.tables.lookup import find_all
from ..methods.gridding import Domain, grid_pieces
from ..methods.layout import Layout
from ..parallel import Comm, collectively, reduce_max, reduce_sum
from .reading import read_selected, table_at
from .session import say

_MAPS = suffixes_of("netcdf", "geotiff")  # GDAL takes their first axis as east
_IMAGES = (*suffixes_of("image", "legacy"), ".png")  # their grids have even, ascending steps
_WITH_CELLS = suffixes_of("unstructured", "legacy")
_WITH_COLUMNS = (*suffixes_of("csv", "hdf5", "netcdf"), *_WITH_CELLS)


@dataclass(frozen=True, eq=False)
class Targets:
    """The points of an evaluation, as they are written.

    Attributes
    ----------
    nodes : Grid or ndarray
        A grid, or this rank's scattered points.
    convert : callable or None
        The map to the model's units and system, of points whose axes are in the model's order.
    order : sequence of int
        The model's axis for each of `axes`, if a map has them in another order.
    cells : sequence of ndarray
        This rank's part of each `kept` column.
    is_listed : bool
        Whether a grid is written as a list of points, since the format has no such grid.
    covariates : callable or None
        It returns the covariates of a piece, whose axes are in the model's order.
    """

    axes: Axes
    nodes: Grid | Floats
    convert: Convert | None = None
    order: Sequence[int] = ()
    kept: Sequence[KeptColumn] = ()
    cells: Sequence[Array] = ()
    mesh: Mesh | None = None
    is_listed: bool = False
    covariates: Callable[[Floats], Floats] | None = None

    @property
    def grid(self) -> Grid | None:
        return self.nodes if isinstance(self.nodes, Grid) and not self.is_listed else None

    def count(self, comm: Comm) -> int:
        """Return the number of points on all ranks. Collective."""
        return (
            self.nodes.size if isinstance(self.nodes, Grid) else reduce_sum(comm, len(self.nodes))
        )

    def pieces(self, comm: Comm, row_width: int) -> Iterator[Floats]:
        nodes = self.nodes
        return grid_pieces(comm, nodes, row_width) if isinstance(nodes, Grid) else iter([nodes])

    def as_queries(self, piece: Floats) -> Floats:
        """Return points in the model's coordinates."""
        points = self._in_model_order(piece)
        return self.convert(points) if self.convert else points

    def covariates_of(self, piece: Floats) -> Floats | None:
        return self.covariates(self._in_model_order(piece)) if self.covariates else None

    def _in_model_order(self, piece: Floats) -> Floats:
        return piece[:, np.argsort(self.order)] if self.order else piece

    def rows(self, piece: Floats, results: Floats) -> Array:
        """Return the rows that are written for these points."""
        return results if self.grid else np.column_stack([piece, results, *self.cells])


def targets_for(comm: Comm, arguments: Namespace, layout: Layout, suffix: str) -> Targets:
    """Return the targets of the command line, arranged for the output's suffix. Collective."""
    if arguments.keep and not (arguments.at and suffix in _WITH_COLUMNS):
        raise ValueError(f"--keep goes with --at, and an output in {', '.join(_WITH_COLUMNS)}")
    if arguments.at:
        targets = _from_file(comm, arguments, layout, suffix)
    else:
        domain, nodes = own_grid(arguments, layout)
        targets = Targets(domain.axes, nodes, domain.axes.conversion_to(layout.axes))
    _warn_if_apart(comm, targets, layout)
    if not isinstance(grid := targets.nodes, Grid):
        return targets
    say(f"grid: {grid}")
    if suffix in _IMAGES:
        if suffix == ".vti" and not grid.is_even:
            raise ValueError("a .vti file has even steps, and this grid has not: use .vtu or .nc")
        return replace(targets, nodes=grid.directed(), is_listed=not grid.is_even)
    if suffix not in _MAPS:
        return targets
    grid = grid.permuted(order := targets.axes.map_order)
    grid = grid.directed(descending=[1]) if suffix in suffixes_of("geotiff") else grid
    return replace(targets, axes=targets.axes.permuted(order), nodes=grid, order=order)


def own_grid(arguments: Namespace, layout: Layout) -> tuple[Domain, Grid]:
    if names := layout.covariate_names:
        raise ValueError(
            f"{arguments.model} needs its covariates ({', '.join(names)}) at each node, which a "
            "grid of --grid or --spacing lacks: give --at with a raster or a table that holds them"
        )
    domain = Domain.of(layout, arguments.crs, "--")
    return domain, domain.grid(arguments.grid, arguments.spacing, arguments.region)


def selected_targets(comm: Comm, arguments: Namespace, layout: Layout) -> Selection:
    table = table_at(comm, arguments.at, arguments)
    found = select_for_queries(table, arguments.coords, layout.axes, bool(layout.coordinate_names))
    if not (names := layout.covariate_names):
        if arguments.covariates:
            raise ValueError(f"{arguments.model} has no covariates: leave out --covariates")
        return found
    found = with_covariates(found, names, layout.value_labels)
    for name, column in zip(names, found.covariates, strict=True):
        described = layout.attributes.get(name, {}), found.table.columns[column].attributes
        ours, theirs = (each.get("units") for each in described)
        if ours and theirs and ours != theirs:
            warn(
                f"the covariate {name} was fitted in {ours}, and {found.table.label(column)} of "
                f"{table.path} is in {theirs}: its numbers are used as they are",
                DataWarning,
            )
    return found


def _from_file(comm: Comm, arguments: Namespace, layout: Layout, suffix: str) -> Targets:
    selection = selected_targets(comm, arguments, layout)
    table, given = selection.table, selection.axes
    require_clear_queries(comm, selection, layout.bounds)
    convert = given.conversion_to(layout.axes)
    grid = None if arguments.keep else read_grid(comm, selection)
    axes = given.written_for(layout.axes, has_own_names=bool(convert or grid))
    if convert:
        say(f"{table.path}: the points are converted from {axes} to {layout.axes}")
    if grid:
        say(f"{table.path}: {selection}")
        at_nodes = partial(covariates_at_nodes, selection, grid) if selection.covariates else None
        return Targets(axes, grid, convert, covariates=at_nodes)
    rows = read_selected(comm, selection)
    if incomplete := reduce_sum(comm, np.count_nonzero(np.isnan(rows).any(axis=1))):
        what = "a coordinate" + " or a covariate" * bool(selection.covariates)
        say(f"{table.path}: {incomplete:,} rows lack {what}; their results are NaN")
    points, covariates = np.hsplit(rows, [layout.dim])
    with collectively(comm):
        mesh = table.mesh() if comm.rank == 0 and suffix in _WITH_CELLS else None
    keeps_fields = reduce_max(comm, mesh is not None)
    kept, cells = ((), ()) if keeps_fields else _kept(comm, selection, arguments.keep or [])
    if arguments.keep == ["all"] and suffix in _WITH_CELLS and any(c.is_text for c in kept):
        say(f"{table.path}: its columns of text are not kept, as VTK files get only numbers")
        kept, cells = [c for c in kept if not c.is_text], [c for c in cells if c.dtype != object]
    of_piece = (lambda _: covariates) if selection.covariates else None  # all points are one piece
    return Targets(axes, points, convert, (), kept, cells, mesh, covariates=of_piece)


def _kept(
    comm: Comm, selection: Selection, words: list[str]
) -> tuple[Sequence[KeptColumn], Sequence[Array]]:
    """Return the columns of --keep, and this rank's cells of each. Collective."""
    table = selection.table
    others = sorted(selection.unused + selection.covariates)
    named = others if words == ["all"] else find_all(table, words, "--keep")
    columns = [column for column in dict.fromkeys(named) if column not in selection.coordinates]
    cells = table.read_cells(comm, columns) if columns else []
    kept = []
    for column, own in zip(columns, cells, strict=True):
        if own.dtype == object:
            longest = reduce_max(comm, max((len(cell.encode()) for cell in own), default=0))
            kept.append(KeptColumn(table.label(column), max(1, longest), {}))
        else:
            kept.append(KeptColumn(table.label(column), 0, table.columns[column].attributes))
    return kept, cells


def _warn_if_apart(comm: Comm, targets: Targets, layout: Layout) -> None:
    """Warn if a box's width parts the targets from the data, as in another system. Collective."""
    if isinstance(points := targets.nodes, Grid):
        points = np.linspace(points.lower, points.upper, 3)  # a diagonal has the range of each axis
    if layout.embedding.lonlat or not reduce_max(comm, np.isfinite(points).any()):
        return
    queries, (lower, upper) = layout.wrapped(targets.as_queries(points)), np.array(layout.bounds)
    margin = (upper - lower).max()
    sides = [(queries <= upper + margin).any(axis=0), (queries >= lower - margin).any(axis=0)]
    if not reduce_max(comm, sides).all():
        warn(
            f"all targets lie far outside the data, so the results are extrapolated. The model has "
            f"{layout.axes}, in that order: see --coords, --region and --crs",
            DataWarning,
        )
