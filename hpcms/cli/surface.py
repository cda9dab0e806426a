"""The command `hpcms surface`."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..arrays import Floats
from ..inputs import checked_suffix
from ..io.meshes.scans import SUFFIXES, is_mesh, read_scan, require_precision
from ..methods.surface import reconstruct_surface
from ..parallel import Comm, Phases, reduce_sum, world
from . import parsing
from .files import require_outputs, write_report
from .reading import add_table_arguments, read_selected, table_at
from .restart import add_restart_arguments, checkpoint_of, restartable
from .scan_columns import are_colours, select_for_scan
from .session import say


def add_arguments(parser: ArgumentParser) -> None:
    parser.set_defaults(takes_petsc_options=True)
    add = parser.add_argument
    add("scan", metavar="SCAN", help="an OBJ, PLY or STL mesh, or a table of points")
    add("-o", "--output", required=True, metavar="MESH", help=", ".join(SUFFIXES))
    add("--open", action="store_true", help="end the mesh where the scan ends, and keep its holes")
    add(
        "--noise",
        type=parsing.not_negative,
        metavar="SIGMA",
        help="the points' standard deviation across the surface; by default it is estimated",
    )
    add("--keep-strays", action="store_true", help="also use points that lie on no surface")
    add(
        "--resolution",
        type=parsing.count,
        metavar="N",
        help="the grid's nodes along each axis; by default they follow the points' spacing",
    )
    add(
        "--smoothing",
        type=parsing.not_negative,
        default=0.0,
        metavar="S",
        help="beyond the noise, even out details of about S times the diameter",
    )
    add("--coords", type=parsing.names, metavar="X,Y,Z", help="a table's columns of the points")
    add("--normals", type=parsing.names, metavar="A,B,C", help="and of any normals")
    add("--model", metavar="MODEL.h5", help="also store the fitted signed distance")
    add("--report", metavar="FILE.json", help="write the counts and times")
    add_restart_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm = world()
    phases, outputs = Phases(comm), [arguments.output, arguments.model, arguments.report]
    checked_suffix(arguments.output, SUFFIXES)
    require_outputs(comm, outputs, [arguments.scan], checkpoint_of(arguments))
    rows, has_faces, skipped = _read(comm, arguments)
    require_precision(comm, arguments.output, rows[:, :3])
    phases.end("read")
    with restartable(comm, arguments) as checkpoint:
        surface = reconstruct_surface(
            rows[:, :3],
            rows[:, 3:] if rows.shape[1] > 3 else None,
            closed=not arguments.open,
            noise=arguments.noise,
            keep_strays=arguments.keep_strays or has_faces,
            resolution=arguments.resolution,
            smoothing=arguments.smoothing,
            checkpoint=checkpoint,
            verbose=True,
        )
        report = surface.report_
        phases.adopt(report["phases"])
        surface.save(arguments.output)
        if arguments.model:
            surface.model.save(arguments.model)
        phases.end("save")
    write_report(comm, arguments.report, {**report, **skipped, "phases": phases.reports})
    counts = f"{report['vertices']:,} vertices and {report['triangles']:,} triangles"
    remark = "; the scan's normals pointed inward" * report["flipped"]
    remark += "; normals were estimated" * report["estimated_normals"]
    say(f"{arguments.output}: {counts} in {report['seconds']:.2f} s{remark}")


def _read(comm: Comm, arguments: Namespace) -> tuple[Floats, bool, dict[str, int]]:
    """Return this rank's complete rows, whether they are a mesh's, and counts of skipped ones."""
    path, unused, has_faces = arguments.scan, 0, False
    if is_mesh(comm, path):
        if arguments.coords or arguments.normals:
            raise ValueError(f"--coords and --normals are for tables, and {path} is a mesh")
        scan = read_scan(comm, path)
        rows, unused, has_faces = scan.rows, scan.vertices_without_face, scan.has_faces
    else:
        table = table_at(comm, path, arguments)
        selection = select_for_scan(table, arguments.coords, arguments.normals)
        rows = read_selected(comm, selection)
        is_unnamed = not any(table.columns[column].name for column in selection.values)
        if (
            selection.values
            and is_unnamed
            and not arguments.normals
            and are_colours(comm, rows[:, 3:])
        ):
            say(f"{path}: the last three columns look like colours, and are not taken for normals")
            rows = rows[:, :3]
    is_complete = np.isfinite(rows).all(axis=1)
    kept, dropped = map(int, reduce_sum(comm, [is_complete.sum(), (~is_complete).sum()]))
    say(
        f"{path}: {kept:,} points"
        + f"; skipped {unused:,} vertices without a face" * (unused > 0)
        + f"; dropped {dropped:,} with missing values" * (dropped > 0)
    )
    return rows[is_complete], has_faces, {"vertices_without_face": unused, "dropped_rows": dropped}
