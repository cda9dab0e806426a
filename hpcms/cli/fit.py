"""`hpcms fit`: read a table, fit a model to it, validate the model and store it."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..io.crs import crs_name
from ..io.tables import Selection, select_for_fit
from ..methods.holdout import HoldOut, summarise_errors
from ..methods.inspection import layout_of
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.uncertainty import AMPLE_NEIGHBOURS
from ..methods.memory import MemoryEstimate
from ..methods.quasi import QuasiInterpolator
from ..methods.report import estimate_line
from ..parallel import Comm, Phases, gigabytes, on_root, world
from . import parsing
from .dry_run import add_dry_run_arguments, memory_lines, planned_ranks
from .files import require_outputs, write_report
from .fit_input import measurements_of, usable_rows
from .manifolds import complete_for, require_on, select_on, settled_for, with_symmetry_of
from .methods import add_method_arguments, estimator_for, turned_axes
from .reading import add_crs_argument, add_table_arguments, read_selected, table_at
from .restart import add_restart_arguments, checkpoint_of, restartable
from .session import say, show
from .summaries import covariance_summary, validation_lines


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "PETSc options, such as -ksp_monitor or -log_view, may stand anywhere."
    parser.set_defaults(takes_petsc_options=True)
    add = parser.add_argument
    add(
        "data",
        nargs="+",
        metavar="DATA",
        help="tables, grids or meshes, such as CSV, NetCDF, LAS or VTK",
    )
    add("-o", "--output", required=True, metavar="MODEL.h5", help="where to store the model")
    add(
        "--coords",
        type=parsing.names,
        metavar="A,B",
        help="the coordinate columns, by name or number from 1; by default all other numeric ones",
    )
    add(
        "--values",
        type=parsing.names,
        metavar="C,D",
        help="the value columns; by default the last numeric one, or as many as --manifold needs",
    )
    weigh = parser.add_mutually_exclusive_group().add_argument
    weigh("--weights", metavar="COLUMN", help="each row's weight, 1 / variance; 0 drops the row")
    weigh("--sigma", metavar="COLUMN", help="each row's standard deviation, for weights 1 / sigma²")
    add(
        "--holdout",
        type=parsing.fraction,
        metavar="FRACTION",
        help="leave this fraction of the sites out of the fit, and report the error there",
    )
    add(
        "--blocks",
        nargs="?",
        const=True,
        type=parsing.list_of(parsing.positive, "/,"),
        metavar="SIZE",
        help="hold out whole squares or cubes of this side; by default 1/40 of the data's extent",
    )
    add("--phase", metavar="NAME", help="the phase to fit, of a .ctf or .ang map with several")
    add_crs_argument(parser, "that of the coordinates; by default the file's own")
    add("--report", metavar="FILE.json", help="write the fit's report, with each phase's cost")
    add_method_arguments(parser)
    add_restart_arguments(parser)
    add_dry_run_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm = world()
    phases, ranks = Phases(comm), planned_ranks(comm, arguments)
    if arguments.blocks and not arguments.holdout:
        raise ValueError("--blocks goes with --holdout FRACTION")
    if "" in (arguments.weights, arguments.sigma):
        raise ValueError("--weights and --sigma need the name or the number of a column")
    outputs = [arguments.output, arguments.report]
    require_outputs(comm, outputs, arguments.data, checkpoint_of(arguments))
    table = table_at(comm, arguments.data, arguments)
    complete_for(table, arguments)
    model = estimator_for(arguments)
    if isinstance(model, QuasiInterpolator) and model.manifold:
        selection = select_on(model.manifold, table, arguments)
        model.manifold = settled_for(model.manifold, selection)
    else:
        selection = select_for_fit(table, arguments.coords, arguments.values, arguments.lonlat)
    dim, columns = len(selection.coordinates), len(selection.values)
    width = len(selection.columns) - dim  # a covariate or a weight takes about what a value does
    if arguments.azimuth is not None:
        model.set_params(rescale=turned_axes(arguments.rescale, arguments.azimuth, selection.axes))
    if arguments.dry_run:
        count = on_root(comm, selection.table.estimate_rows)
        estimate = MemoryEstimate.of(model, count, dim, width, ranks)
        _show_estimate(comm, arguments, selection, count, estimate)
        return

    rows = read_selected(comm, selection)
    manifold = None
    if isinstance(model, QuasiInterpolator) and model.manifold:
        manifold = with_symmetry_of(table, model.manifold)
        model.set_params(manifold=manifold)
        say(f"{table.path}: the values lie on {manifold}")
        require_on(comm, manifold, selection, rows[:, : dim + columns])
    rows, summary = usable_rows(comm, selection, rows, manifold is not None)
    count = summary["rows"] - summary["dropped_rows"]
    MemoryEstimate.of(model, count, dim, width, ranks).require(comm, count)
    data, holdout = measurements_of(selection, rows, arguments.lonlat), None
    del rows
    if arguments.holdout:
        data, holdout = HoldOut.split(model, data, arguments.holdout, arguments.blocks)
    phases.end("read")

    if crs := selection.axes.crs:
        say(f"{table.path}: the coordinates are in {crs_name(crs)}")
    with restartable(comm, arguments) as checkpoint:
        model.fit(data.points, data.values, **data.extras, checkpoint=checkpoint)
        report = model.report_
        phases.adopt(report["phases"])
        report["input"] = summary
        if holdout:
            report["holdout"] = holdout.summary(model)
        if arguments.leave_one_out and isinstance(model, KernelInterpolator):
            errors = np.abs(model.leave_one_out(np.asarray(data.points), AMPLE_NEIGHBOURS))
            report["leave_one_out"] = summarise_errors(comm, errors.reshape(-1, columns))
        if lines := validation_lines(report):
            show("\n".join(lines))
            phases.end("validate")
        report["phases"] = phases.reports
        model.save(arguments.output)
        phases.end("save")
    write_report(comm, arguments.report, report | {"phases": phases.reports})
    say(
        f"{arguments.output}: fitted in {report['seconds']:.2f} s; the misfit is "
        f"{report['rms_misfit']:.3g} (root mean square) and at most {report['max_misfit']:.3g}"
    )
    for each in covariance_summary(report, layout_of(model)):
        say(f"{arguments.output}: {each}")
    if line := estimate_line(report):
        say(f"{arguments.output}: {line}")


def _show_estimate(
    comm: Comm, arguments: Namespace, selection: Selection, rows: int, estimate: MemoryEstimate
) -> None:
    show(f"data         about {rows:,} rows; {selection}")
    on_a_grid = f"; {gigabytes(estimate.gridded)} if the sites form a grid"
    remark = on_a_grid * (estimate.gridded > 1.1 * estimate.scattered)  # else not worth a remark
    show("\n".join(memory_lines(comm, arguments, estimate.scattered, remark)))
    if not arguments.ranks:
        estimate.require(comm, rows)
