"""`hpcms fit`: read a table, fit a model to it, validate the model and store it."""

from argparse import ArgumentParser, Namespace
from typing import Any, TypedDict

import numpy as np

from ..arrays import Floats
from ..io.crs import crs_name
from ..io.tables import Selection, labelled, select_for_fit
from ..methods.holdout import held_out_errors, is_held_out, summarise_errors
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.uncertainty import AMPLE_NEIGHBOURS
from ..methods.memory import MemoryEstimate
from ..methods.quasi import QuasiInterpolator
from ..methods.report import estimate_line
from ..parallel import Comm, Phases, gigabytes, on_root, reduce_sum, world
from . import parsing
from .dry_run import add_dry_run_arguments, memory_lines, planned_ranks
from .files import require_outputs, write_report
from .manifolds import require_on, select_on, settled_for
from .methods import add_method_arguments, estimator_for
from .reading import add_crs_argument, add_table_arguments, read_selected, table_at
from .restart import add_restart_arguments, checkpoint_of, restartable
from .session import say, show


class InputSummary(TypedDict):
    """The entry `input` of the report. `rows` includes the `dropped_rows`."""

    rows: int
    dropped_rows: int
    coordinates: list[str]
    values: list[str]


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
    add(
        "--holdout",
        type=parsing.fraction,
        metavar="FRACTION",
        help="leave this fraction of the sites out of the fit, and report the error there",
    )
    add_crs_argument(parser, "that of the coordinates; by default the file's own")
    add("--report", metavar="FILE.json", help="write the fit's report, with each phase's cost")
    add_method_arguments(parser)
    add_restart_arguments(parser)
    add_dry_run_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm = world()
    phases, model, ranks = Phases(comm), estimator_for(arguments), planned_ranks(comm, arguments)
    outputs = [arguments.output, arguments.report]
    require_outputs(comm, outputs, arguments.data, checkpoint_of(arguments))
    table = table_at(comm, arguments.data, arguments)
    if isinstance(model, QuasiInterpolator) and model.manifold:
        selection = select_on(model.manifold, table, arguments)
        model.manifold = settled_for(model.manifold, selection)
        say(f"{table.path}: the values lie on {model.manifold}")
    else:
        selection = select_for_fit(table, arguments.coords, arguments.values, arguments.lonlat)
    dim, columns = len(selection.coordinates), len(selection.values)
    if arguments.dry_run:
        count = on_root(comm, selection.table.estimate_rows)
        estimate = MemoryEstimate.of(model, count, dim, columns, ranks)
        _show_estimate(comm, arguments, selection, count, estimate)
        return

    rows = read_selected(comm, selection)
    if manifold := getattr(model, "manifold", None):
        require_on(comm, manifold, selection, rows)
    rows, summary = _usable_rows(comm, selection, rows, manifold is not None)
    count = summary["rows"] - summary["dropped_rows"]
    MemoryEstimate.of(model, count, dim, columns, ranks).require(comm, count)
    unseen = None
    if arguments.holdout:
        is_unseen = is_held_out(comm, rows[:, :dim], arguments.holdout)
        rows, unseen = rows[~is_unseen], rows[is_unseen]
    phases.end("read")

    points, values = labelled(selection, rows, arguments.lonlat)
    if crs := points.attrs.get("crs"):
        say(f"{table.path}: the coordinates are in {crs_name(crs)}")
    with restartable(comm, arguments) as checkpoint:
        model.fit(points, values, checkpoint=checkpoint)
        report = model.report_
        phases.adopt(report["phases"])
        report["input"] = summary
        if unseen is not None:
            report["holdout"] = held_out_errors(model, *np.hsplit(unseen, [dim]))
        if arguments.leave_one_out and isinstance(model, KernelInterpolator):
            errors = np.abs(model.leave_one_out(rows[:, :dim], AMPLE_NEIGHBOURS))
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


def validation_lines(report: dict[str, Any]) -> list[str]:
    return [
        f"{name} error on {errors['rows']:,} rows: RMSE {errors['rmse']:.4g}, "
        f"mean absolute {errors['mean_absolute']:.4g}, largest {errors['largest']:.4g}"
        for key, name in (("holdout", "hold-out"), ("leave_one_out", "leave-one-out"))
        if (errors := report.get(key))
    ]


def _usable_rows(
    comm: Comm, selection: Selection, rows: Floats, on_manifold: bool
) -> tuple[Floats, InputSummary]:
    """Drop the rows that lack a coordinate or all values, and summarise the input. Collective.

    A point on a manifold needs all of its entries, so there a single gap drops the row.
    """
    table, dim = selection.table, len(selection.coordinates)
    incomplete = np.unique(np.flatnonzero(np.isnan(rows)) // rows.shape[1])
    lacks_point, is_gap = np.hsplit(np.isnan(rows[incomplete]), [dim])
    is_useless = lacks_point.any(axis=1) | (is_gap.any if on_manifold else is_gap.all)(axis=1)
    useless = incomplete[is_useless]
    counts = [len(rows), len(useless), np.count_nonzero(is_gap[~is_useless])]
    total, dropped, gaps = map(int, reduce_sum(comm, counts))
    if dropped == total:
        why = f"all {total:,} lack a coordinate or a value" if total else "none is left"
        raise ValueError(f"{table.path} has no rows to fit: {why}")
    say(
        f"{table.path}: {total:,} rows"
        + f"; dropped {dropped:,} with missing values" * (dropped > 0)
        + f"; {gaps:,} values are missing in rows that have others" * (gaps > 0)
    )
    summary: InputSummary = {
        "rows": total,
        "dropped_rows": dropped,
        "coordinates": [table.label(column) for column in selection.coordinates],
        "values": [table.label(column) for column in selection.values],
    }
    return np.delete(rows, useless, axis=0) if len(useless) else rows, summary
