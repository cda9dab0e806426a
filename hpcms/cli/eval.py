"""`hpcms eval`: evaluate a stored model at the points of a table or on a grid."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..io.grid import Grid
from ..io.model_file import damage_explained, read_header
from ..io.outputs import SUFFIXES, Opener, Results, opener_for
from ..io.outputs.sink import opened_sink
from ..io.tables import select_for_queries
from ..methods.evaluation import result_rows
from ..methods.inspection import layout_of
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.uncertainty import AMPLE_NEIGHBOURS
from ..methods.layout import Layout
from ..methods.loading import load
from ..methods.memory import evaluation_bytes
from ..methods.report import estimate_line
from ..parallel import Comm, Phases, on_root, reduce_sum, share_of, world
from . import parsing
from .dry_run import add_dry_run_arguments, memory_lines, planned_ranks
from .files import require_outputs, write_report
from .gridding import add_region_arguments, grid_for
from .progress import progress_bar
from .reading import add_table_arguments, read_selected, table_at
from .session import say, show

_NUMBERS_PER_RANK = 2**23  # in one piece of a grid: 64 MiB of doubles, whatever the grid's size
# A piece must be that long to reach the cells of all ranks. A single rank is faster on short ones,
# whose arrays reuse the same memory.
_NUMBERS_ALONE = 2**19


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.h5", help="the stored model")
    add("-o", "--output", required=True, metavar="OUT", help=f"{', '.join(SUFFIXES)} or .png")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--at", metavar="POINTS", help="a table of points, in any format that fit reads")
    where(
        "--grid",
        type=parsing.list_of(parsing.count, "xX×,/"),
        metavar="800x600",
        help="the number of nodes along each coordinate",
    )
    where(
        "--spacing",
        type=parsing.list_of(str, "/,"),
        metavar="DX/DY",
        help="the grid spacing; on the sphere, 5m and 30s are minutes and seconds of arc",
    )
    add_region_arguments(parser)
    add("--coords", type=parsing.names, metavar="A,B", help="the coordinate columns of POINTS")
    what = parser.add_mutually_exclusive_group().add_argument
    what("--gradient", action="store_true", help="also write the first partial derivatives")
    what("--deviation", action="store_true", help="write the kriging standard deviation instead")
    add("--report", metavar="FILE.json", help="write the time, memory and traffic of each phase")
    add_dry_run_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm, output = world(), Path(arguments.output)
    if arguments.at and arguments.region:
        raise ValueError("--region goes with --grid or --spacing, not with --at")
    opener = _opener(output)
    # A .npy file holds one array, so the gradient gets its own.
    is_split = arguments.gradient and output.suffix.lower() == ".npy"
    gradient_file = output.with_suffix(".gradient.npy") if is_split else None
    inputs = [arguments.model, arguments.at]
    require_outputs(comm, [output, gradient_file, arguments.report], inputs)
    phases, ranks = Phases(comm), planned_ranks(comm, arguments)
    if arguments.dry_run:
        show("\n".join(memory_lines(comm, arguments, _bytes_per_rank(comm, arguments, ranks))))
        return

    model = load(arguments.model)
    phases.end("load")
    if line := estimate_line(model.report_):
        say(f"{arguments.model}: {line}")
    layout, quantity = layout_of(model), None
    if arguments.deviation:
        if not isinstance(model, KernelInterpolator):
            raise ValueError(f"{arguments.model} has no deviation: fit it with --method kernel")
        quantity = partial(model.standard_deviation, neighbours=AMPLE_NEIGHBOURS)
    if arguments.at:
        grid, points = None, _read_queries(comm, arguments, layout)
        count, pieces = reduce_sum(comm, len(points)), iter([points])
    else:
        grid = grid_for(arguments, layout)
        say(f"grid: {grid}")
        count, pieces = grid.size, _grid_pieces(comm, grid, _row_width(layout, arguments))
    results = Results(
        count,
        grid,
        layout.coordinate_labels,
        [label + "_deviation" * arguments.deviation for label in layout.value_labels],
        layout.value_shape,
        arguments.gradient,
        layout.embedding.lonlat,
    )
    files = {output: results}
    if gradient_file:
        files = {output: replace(results, has_gradient=False), gradient_file: results}
    phases.end("read")

    with ExitStack() as stack, progress_bar(count, "points") as advance:
        sinks = [
            stack.enter_context(opened_sink(comm, path, opener, contents))
            for path, contents in files.items()
        ]
        for piece in pieces:
            rows = result_rows(model, piece, arguments.gradient, arguments.mask, quantity)
            rows = rows if grid else np.hstack([piece, rows])
            phases.end("evaluate")
            for sink in sinks:
                sink.append(rows)
            phases.end("write")
            advance(reduce_sum(comm, len(piece)))
    phases.end("write")
    write_report(comm, arguments.report, {"points": count, **phases.summary()})
    say(f"{' and '.join(map(str, files))}: {count:,} points")


def _row_width(layout: Layout, arguments: Namespace) -> int:
    """Return how many numbers a point takes: its coordinates, values and any derivatives."""
    return layout.dim + layout.columns * (1 + layout.dim * arguments.gradient)


def _bytes_per_rank(comm: Comm, arguments: Namespace, ranks: int) -> float:
    """Estimate the memory that each of `ranks` ranks needs. Collective."""
    header = on_root(comm, lambda: read_header(arguments.model))
    stored = on_root(comm, lambda: Path(arguments.model).stat().st_size)
    with damage_explained(arguments.model):
        layout = Layout.from_description(header["layout"])
    width = _row_width(layout, arguments)
    if arguments.at:
        table = table_at(comm, arguments.at, arguments)
        numbers = on_root(comm, table.estimate_rows) * width / ranks
    else:
        numbers = min(grid_for(arguments, layout).size * width / ranks, _NUMBERS_PER_RANK)
    return evaluation_bytes(header["method"], stored / ranks, numbers)


def _opener(output: Path) -> Opener:
    suffix = output.suffix.lower()
    if suffix == ".png":
        from ..plots.results import open_picture

        return open_picture
    if suffix not in SUFFIXES:
        raise ValueError(f"the name {output} must end in one of {', '.join(SUFFIXES)} and .png")
    return opener_for(suffix)


def _read_queries(comm: Comm, arguments: Namespace, layout: Layout) -> Floats:
    """Return this rank's points of --at, with NaN for a missing coordinate. Collective."""
    table = table_at(comm, arguments.at, arguments)
    selection = select_for_queries(
        table, arguments.coords, layout.coordinate_names, layout.dim, layout.embedding.lonlat
    )
    points = read_selected(comm, selection)
    if incomplete := reduce_sum(comm, np.count_nonzero(np.isnan(points).any(axis=1))):
        say(f"{table.path}: {incomplete:,} rows lack a coordinate; their results are NaN")
    return points


def _grid_pieces(comm: Comm, grid: Grid, row_width: int) -> Iterator[Floats]:
    """Cut the grid into runs of consecutive nodes, and yield this rank's share of each."""
    numbers = _NUMBERS_PER_RANK if comm.size > 1 else min(_NUMBERS_PER_RANK, _NUMBERS_ALONE)
    step = max(1, numbers // row_width) * comm.size
    for start in range(0, grid.size, step):
        share = share_of(comm, min(step, grid.size - start))
        yield grid.nodes(start + share.start, start + share.stop)
