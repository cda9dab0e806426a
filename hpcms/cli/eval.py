"""`hpcms eval`: evaluate a stored model on a grid, or at the points of a file."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..io.atomic import remove_drafts_of
from ..io.model_file import damage_explained, read_header
from ..io.outputs import SUFFIXES, Opener, Results, opener_for, suffixes_of
from ..io.outputs.sink import opened_sink
from ..methods.evaluation import result_rows
from ..methods.gridding import piece_numbers
from ..methods.inspection import layout_of
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.uncertainty import AMPLE_NEIGHBOURS
from ..methods.layout import Layout
from ..methods.loading import load
from ..methods.memory import evaluation_bytes
from ..methods.report import estimate_line
from ..parallel import Comm, Phases, collectively, on_root, reduce_sum, world
from . import parsing
from .dry_run import add_dry_run_arguments, memory_lines, planned_ranks
from .files import require_outputs, write_report
from .gridding import add_region_arguments
from .progress import progress_bar
from .reading import add_crs_argument, add_table_arguments
from .session import say, show
from .targets import Targets, own_grid, selected_targets, targets_for
from .termination import drafts_removed_on_termination


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.h5", help="the stored model")
    add("-o", "--output", required=True, metavar="OUT", help=f"{', '.join(SUFFIXES)} or .png")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--at", metavar="POINTS", help="a table, grid or mesh, in any format that fit reads")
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
    add("--keep", type=parsing.names, metavar="A,B|all", help="copy these columns of POINTS too")
    add_crs_argument(parser, "that of POINTS, or of the grid; by default the file's or the model's")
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
    targets = targets_for(comm, arguments, layout, output.suffix.lower())
    results = _results(comm, arguments, layout, targets)
    count = results.count
    is_assumed = results.axes.map_crs and not results.axes.crs
    if is_assumed and output.suffix.lower() in suffixes_of("netcdf", "geotiff"):
        say(f"{output}: the degrees are stated to be on WGS 84, since no --crs names a datum")
    files = {output: results}
    if gradient_file:
        files = {output: replace(results, gradient_axes=()), gradient_file: results}
    phases.end("read")

    for path in files:
        on_root(comm, partial(remove_drafts_of, path))
    with (
        drafts_removed_on_termination(),
        ExitStack() as stack,
        progress_bar(count, "points") as advance,
    ):
        sinks = [
            stack.enter_context(opened_sink(comm, path, opener, contents))
            for path, contents in files.items()
        ]
        for piece in targets.pieces(comm, _row_width(layout, arguments)):
            with collectively(comm):
                queries = targets.as_queries(piece)
            found = result_rows(model, queries, arguments.gradient, arguments.mask, quantity)
            rows = targets.rows(piece, found)
            phases.end("evaluate")
            for sink in sinks:
                sink.append(rows)
            phases.end("write")
            advance(reduce_sum(comm, len(piece)))
    phases.end("write")
    write_report(comm, arguments.report, {"points": count, **phases.summary()})
    say(f"{' and '.join(map(str, files))}: {count:,} points")


def _results(comm: Comm, arguments: Namespace, layout: Layout, targets: Targets) -> Results:
    """Describe the output, in which the targets' own fields keep their names. Collective."""
    names = [label + "_deviation" * arguments.deviation for label in layout.value_labels]
    taken = {column.name for column in targets.kept}
    taken |= on_root(comm, lambda: set(targets.mesh.point_fields if targets.mesh else ()))
    for name in filter(taken.__contains__, names):
        say(f"{arguments.at} has its own {name}, so the model's is written as {name}_fitted")
    attributes = layout.value_attributes
    if arguments.deviation:
        attributes = [{key: own[key] for key in own if key == "units"} for own in attributes]
    return Results(
        targets.count(comm),
        targets.grid,
        targets.axes,
        [name + "_fitted" * (name in taken) for name in names],
        layout.value_shape,
        layout.coordinate_labels * arguments.gradient,
        attributes,
        targets.kept,
        targets.mesh,
    )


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
        table = selected_targets(comm, arguments, layout).table
        numbers = on_root(comm, table.estimate_rows) * width / ranks
    else:
        numbers = piece_numbers(own_grid(arguments, layout)[1].size * width / ranks)
    return evaluation_bytes(header["method"], stored / ranks, numbers)


def _opener(output: Path) -> Opener:
    suffix = output.suffix.lower()
    if suffix == ".png":
        from ..plots.results import open_picture

        return open_picture
    if suffix not in SUFFIXES:
        raise ValueError(f"the name {output} must end in one of {', '.join(SUFFIXES)} and .png")
    return opener_for(suffix)
