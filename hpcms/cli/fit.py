"""hpcms fit"""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..io.tables import Selection, select_for_fit
from ..methods.holdout import held_out_errors, is_held_out, summary_of
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.uncertainty import AMPLE_NEIGHBOURS
from ..methods.quasi import QuasiInterpolator
from ..parallel import Comm, reduce_sum, world
from . import parsing
from .files import require_outputs, write_json
from .manifolds import require_on, select_on, settled_for
from .methods import add_method_arguments, estimator_for
from .reading import add_table_arguments, read_selected, table_at
from .session import say, show


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "PETSc options, such as -ksp_monitor or -log_view, may stand anywhere."
    parser.set_defaults(takes_petsc_options=True)
    add = parser.add_argument
    add(
        "data", metavar="DATA", help="a text table (also .gz, .xz), .npy, HDF5, Parquet, LAS or PLY"
    )
    add("-o", "--output", required=True, metavar="MODEL.h5", help="where to store the model")
    add(
        "--coords",
        type=parsing.names,
        metavar="A,B",
        help="columns by name, or by number from 1; by default all numeric ones but the values",
    )
    add(
        "--values",
        type=parsing.names,
        metavar="C,D",
        help="by default the last numeric column, or as many as the manifold needs",
    )
    add(
        "--holdout",
        type=parsing.fraction,
        metavar="FRACTION",
        help="leave this part of the sites out of the fit, and report the error there",
    )
    add("--report", metavar="FILE.json", help="write what the fit did, level by level")
    add_method_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm = world()
    model = estimator_for(arguments)
    require_outputs(comm, [arguments.output, arguments.report], [arguments.data])
    table = table_at(comm, arguments.data, arguments)
    if isinstance(model, QuasiInterpolator) and model.manifold:
        selection = select_on(model.manifold, table, arguments)
        model.manifold = settled_for(model.manifold, selection)
        say(f"{table.path}: the values lie on {model.manifold}")
        rows = read_selected(comm, selection)
        require_on(comm, model.manifold, selection, rows)
    else:
        selection = select_for_fit(table, arguments.coords, arguments.values, arguments.lonlat)
        rows = read_selected(comm, selection)
    rows, summary = _complete_rows(comm, selection, rows)

    dim = len(selection.coordinates)
    if arguments.holdout:
        is_unseen = is_held_out(comm, rows[:, :dim], arguments.holdout)
        rows, unseen = rows[~is_unseen], rows[is_unseen]
    model.fit(rows[:, :dim], rows[:, dim] if len(selection.values) == 1 else rows[:, dim:])
    model._name_columns(selection.names(selection.coordinates), selection.names(selection.values))
    report = model.report_
    report["input"] = summary
    if arguments.holdout:
        report["holdout"] = held_out_errors(model, unseen[:, :dim], unseen[:, dim:])
    if arguments.leave_one_out and isinstance(model, KernelInterpolator):
        residuals = model.leave_one_out(rows[:, :dim], AMPLE_NEIGHBOURS)
        sizes = np.abs(residuals).reshape(len(rows), len(selection.values))
        report["leave_one_out"] = summary_of(comm, sizes)
    for line in validation_lines(report):
        show(line)

    model.save(arguments.output)
    if arguments.report:
        write_json(comm, arguments.report, report)
    say(
        f"{arguments.output}: fitted in {report['seconds']:.2f} s; the misfit is "
        f"{report['rms_misfit']:.3g} (root mean square) and at most {report['max_misfit']:.3g}"
    )


def validation_lines(report: dict[str, Any]) -> list[str]:
    return [
        f"{name} error on {errors['rows']:,} rows: RMSE {errors['rmse']:.4g}, "
        f"mean absolute {errors['mean_absolute']:.4g}, largest {errors['largest']:.4g}"
        for key, name in (("holdout", "hold-out"), ("leave_one_out", "leave-one-out"))
        if (errors := report.get(key))
    ]


def _complete_rows(comm: Comm, selection: Selection, rows: Floats) -> tuple[Floats, dict[str, Any]]:
    table = selection.table
    incomplete = np.unique(np.flatnonzero(np.isnan(rows)) // rows.shape[1])
    total, dropped = map(int, reduce_sum(comm, [len(rows), len(incomplete)]))
    if dropped == total:
        why = f"all {total:,} lack a coordinate or a value" if total else "none is left"
        raise ValueError(f"{table.path} has no rows to fit: {why}")
    say(
        f"{table.path}: {total:,} rows"
        + f"; dropped {dropped:,} with missing values" * (dropped > 0)
    )
    summary = {
        "rows": total,
        "dropped_rows": dropped,
        "coordinates": [table.label(column) for column in selection.coordinates],
        "values": [table.label(column) for column in selection.values],
    }
    return np.delete(rows, incomplete, axis=0) if len(incomplete) else rows, summary
