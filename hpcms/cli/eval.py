"""hpcms eval"""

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
from ..io.outputs.sink import Sink, opened_sink
from ..io.tables import select_for_queries
from ..methods.estimator import Estimator
from ..methods.evaluation import result_rows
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
from .gridding import add_region_argument, grid_for
from .progress import progress_bar
from .reading import add_table_arguments, read_selected, table_at
from .session import say, show

_NUMBERS_PER_RANK = 2**23  # in one piece of a grid


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.h5")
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
        help="the grid's steps; on the sphere, 5m and 30s are minutes and seconds of arc",
    )
    add_region_argument(parser)
    add("--coords", type=parsing.names, metavar="A,B", help="the coordinates' columns in POINTS")
    what = parser.add_mutually_exclusive_group().add_argument
    what("--gradient", action="store_true", help="also write the derivatives")
    what(
        "--deviation",
        action="store_true",
        help="write a kernel model's predictive standard deviation in place of its values",
    )
    add(
        "--mask",
        type=parsing.positive,
        metavar="DISTANCE",
        help="write NaN where no site is within this distance",
    )
    add("--report", metavar="FILE.json", help="write what each phase cost")
    add_dry_run_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm, output = world(), Path(arguments.output)
    if arguments.at and arguments.region:
        raise ValueError("--region goes with --grid or --spacing, not with --at")
    opener = _opener(output)
    # A .npy file holds one array, so the gradient gets its own.
    is_split = arguments.gradient and output.suffix.lower() == ".npy"
    beside = output.with_suffix(".gradient.npy") if is_split else None
    require_outputs(comm, [output, beside, arguments.report], [arguments.model, arguments.at])
    phases, ranks = Phases(comm), planned_ranks(comm, arguments)
    if arguments.dry_run:
        show("\n".join(memory_lines(comm, arguments, _memory(comm, arguments, ranks))))
        return

    model = load(arguments.model)
    phases.end("load")
    if line := estimate_line(model.report_):
        say(f"{arguments.model}: {line}")
    layout, measure = model._fitted.layout, None
    if arguments.deviation:
        if not isinstance(model, KernelInterpolator):
            raise ValueError(f"{arguments.model} has no deviation: fit it with --method kernel")
        measure = partial(model.standard_deviation, neighbours=AMPLE_NEIGHBOURS)
    if arguments.at:
        grid, points = None, _queries(comm, arguments, model)
        count, pieces = reduce_sum(comm, len(points)), iter([points])
    else:
        grid = grid_for(arguments, layout)
        say(f"grid: {grid}")
        width = layout.dim + layout.columns * (1 + layout.dim * arguments.gradient)
        count, pieces = grid.size, _pieces(comm, grid, max(1, _NUMBERS_PER_RANK // width))
    results = Results(
        count,
        grid,
        layout.coordinate_labels,
        [label + "_deviation" * arguments.deviation for label in layout.value_labels],
        layout.value_shape,
        arguments.gradient,
        layout.embedding.lonlat,
    )

    phases.end("read")

    with ExitStack() as stack, progress_bar(count, "points") as advance:
        files = (
            {output: replace(results, has_gradient=False), beside: results}
            if beside
            else {output: results}
        )
        sinks: list[Sink] = [
            stack.enter_context(opened_sink(comm, path, opener, held))
            for path, held in files.items()
        ]
        evaluate = partial(
            result_rows, model, gradient=arguments.gradient, mask=arguments.mask, measure=measure
        )
        for piece in pieces:
            rows = evaluate(piece) if grid else np.hstack([piece, evaluate(piece)])
            phases.end("evaluate")
            for sink in sinks:
                sink.append(rows)
            phases.end("write")
            advance(reduce_sum(comm, len(piece)))
    phases.end("write")
    write_report(comm, arguments.report, {"points": count, **phases.summary()})
    say(f"{' and '.join(map(str, files))}: {count:,} points")


def _memory(comm: Comm, arguments: Namespace, ranks: int) -> float:
    """About how many bytes a rank needs. Collective."""
    header = on_root(comm, lambda: read_header(arguments.model))
    stored = on_root(comm, lambda: Path(arguments.model).stat().st_size)
    with damage_explained(arguments.model):
        layout = Layout.from_description(header["layout"])
    width = layout.dim + layout.columns * (1 + layout.dim * arguments.gradient)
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


def _queries(comm: Comm, arguments: Namespace, model: Estimator) -> Floats:
    layout = model._fitted.layout
    table = table_at(comm, arguments.at, arguments)
    selection = select_for_queries(
        table, arguments.coords, layout.coordinate_names, layout.dim, layout.embedding.lonlat
    )
    points = read_selected(comm, selection)
    if incomplete := reduce_sum(comm, np.count_nonzero(np.isnan(points).any(axis=1))):
        say(f"{table.path}: {incomplete:,} rows lack a coordinate; their results are NaN")
    return points


def _pieces(comm: Comm, grid: Grid, nodes_per_rank: int) -> Iterator[Floats]:
    """This rank's part of each run of nodes."""
    for start in range(0, grid.size, step := nodes_per_rank * comm.size):
        share = share_of(comm, min(step, grid.size - start))
        yield grid.nodes(start + share.start, start + share.stop)
