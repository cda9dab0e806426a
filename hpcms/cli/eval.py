"""`hpcms eval`: evaluate a stored model on a grid, or at the points of a file."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..io.atomic import remove_drafts_of
from ..io.model_file import damage_explained, read_header
from ..io.outputs import SUFFIXES, Opener, Results, opener_for, suffixes_of
from ..io.outputs.results import only_units
from ..io.outputs.sink import opened_sink
from ..methods.evaluation import result_rows
from ..methods.gridding import piece_numbers
from ..methods.inspection import layout_of
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.commands import both_deviations_of, deviation_of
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

_DEVIATIONS = ("deviation", "noisy_deviation")  # of the function, and of a new measurement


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
    add(
        "--covariates",
        type=parsing.names,
        metavar="A,B",
        help="the columns of POINTS for the model's covariates; by default those of their names",
    )
    add("--keep", type=parsing.names, metavar="A,B|all", help="copy these columns of POINTS too")
    add_crs_argument(parser, "that of POINTS, or of the grid; by default the file's or the model's")
    what = parser.add_mutually_exclusive_group().add_argument
    what("--gradient", action="store_true", help="also write the first partial derivatives")
    what("--deviation", action="store_true", help="write the kriging standard deviation instead")
    add(
        "--uncertainty",
        action="store_true",
        help="also write the kriging standard deviations of the function and of a new measurement",
    )
    add("--report", metavar="FILE.json", help="write the time, memory and traffic of each phase")
    add_dry_run_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm, output = world(), Path(arguments.output)
    if arguments.at and arguments.region:
        raise ValueError("--region goes with --grid or --spacing, not with --at")
    if arguments.covariates and not arguments.at:
        raise ValueError("--covariates goes with --at")
    if arguments.deviation and arguments.uncertainty:
        raise ValueError("--uncertainty writes the deviation too: leave out --deviation")
    opener, arrays = _opener(output), {output: "values"}
    if output.suffix.lower() == ".npy":  # it holds one array, so each further one gets its own file
        names = ("gradient",) * arguments.gradient + _DEVIATIONS * arguments.uncertainty
        arrays |= {output.with_suffix(f".{name}.npy"): name for name in names}
    require_outputs(comm, [*arrays, arguments.report], [arguments.model, arguments.at])
    phases, ranks = Phases(comm), planned_ranks(comm, arguments)
    if arguments.dry_run:
        show("\n".join(memory_lines(comm, arguments, _bytes_per_rank(comm, arguments, ranks))))
        return

    model = load(arguments.model)
    phases.end("load")
    if line := estimate_line(model.report_):
        say(f"{arguments.model}: {line}")
    layout, quantity, further = layout_of(model), None, None
    if arguments.deviation or arguments.uncertainty:
        if not isinstance(model, KernelInterpolator):
            raise ValueError(
                f"{arguments.model} has no deviation: fit it with --method kernel --smoothing auto"
            )
        quantity = deviation_of(model) if arguments.deviation else None
        further = both_deviations_of(model) if arguments.uncertainty else None
    targets = targets_for(comm, arguments, layout, output.suffix.lower())
    results = _results(comm, arguments, layout, targets)
    count = results.count
    is_assumed = results.axes.map_crs and not results.axes.crs
    if is_assumed and output.suffix.lower() in suffixes_of("netcdf", "geotiff"):
        say(f"{output}: the degrees are stated to be on WGS 84, since no --crs names a datum")
    files = {path: replace(results, sole_array=name) for path, name in arrays.items()}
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
                queries, covariates = targets.as_queries(piece), targets.covariates_of(piece)
            found = result_rows(
                model, queries, arguments.gradient, arguments.mask, quantity, further, covariates
            )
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

    def written(name: str) -> str:
        if name in taken:
            say(f"{arguments.at} has its own {name}, so the model's is written as {name}_fitted")
        return name + "_fitted" * (name in taken)

    attributes = layout.value_attributes
    if arguments.deviation:
        attributes = list(map(only_units, attributes))
    return Results(
        targets.count(comm),
        targets.grid,
        targets.axes,
        list(map(written, names)),
        layout.value_shape,
        layout.coordinate_labels * arguments.gradient,
        attributes,
        targets.kept,
        targets.mesh,
        {
            kind: [written(f"{name}_{kind}") for name in names]
            for kind in _DEVIATIONS * arguments.uncertainty
        },
    )


def _row_width(layout: Layout, arguments: Namespace) -> int:
    """Return how many numbers a point takes: its coordinates, covariates and results."""
    for_each_value = 1 + layout.dim * arguments.gradient + len(_DEVIATIONS) * arguments.uncertainty
    return layout.dim + len(layout.covariate_names) + layout.columns * for_each_value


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
