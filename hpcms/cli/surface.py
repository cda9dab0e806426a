"""The command `hpcms surface`."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..arrays import Floats
from ..inputs import checked_suffix
from ..io.meshes.scans import SUFFIXES, is_mesh, read_scan, require_precision
from ..io.tables import select_for_scan
from ..methods.surface import reconstruct_surface
from ..parallel import Comm, Phases, reduce_sum, world
from . import parsing
from .files import require_outputs, write_report
from .reading import add_table_arguments, read_selected, table_at
from .restart import add_restart_arguments, checkpoint_of, restartable
from .session import say


def add_arguments(parser: ArgumentParser) -> None:
    parser.set_defaults(takes_petsc_options=True)
    add = parser.add_argument
    add("scan", metavar="SCAN", help="an OBJ, PLY or STL mesh, or a table of points with normals")
    add("-o", "--output", required=True, metavar="MESH", help=", ".join(SUFFIXES))
    add(
        "--resolution",
        type=parsing.count,
        metavar="N",
        help="the grid's nodes along each axis; by default a cell is half the points' spacing",
    )
    add(
        "--smoothing",
        type=parsing.not_negative,
        default=0.0,
        metavar="S",
        help="for noisy scans: even out details of about S times the diameter",
    )
    add("--coords", type=parsing.names, metavar="X,Y,Z", help="a table's columns of the points")
    add("--normals", type=parsing.names, metavar="A,B,C", help="and of their normals")
    add("--model", metavar="MODEL.h5", help="also store the fitted signed distance")
    add("--report", metavar="FILE.json", help="write the counts and times")
    add_restart_arguments(parser)
    add_table_arguments(parser)


def run(arguments: Namespace) -> None:
    comm = world()
    phases, outputs = Phases(comm), [arguments.output, arguments.model, arguments.report]
    checked_suffix(arguments.output, SUFFIXES)
    require_outputs(comm, outputs, [arguments.scan], checkpoint_of(arguments))
    rows, skipped = _read(comm, arguments)
    require_precision(comm, arguments.output, rows[:, :3])
    phases.end("read")
    with restartable(comm, arguments) as checkpoint:
        surface = reconstruct_surface(
            rows[:, :3],
            rows[:, 3:],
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
    say(f"{arguments.output}: {counts} in {report['seconds']:.2f} s{remark}")


def _read(comm: Comm, arguments: Namespace) -> tuple[Floats, dict[str, int]]:
    """Return this rank's complete rows of points and normals, and the counts of skipped ones."""
    path, unused = arguments.scan, 0
    if is_mesh(comm, path):
        if arguments.coords or arguments.normals:
            raise ValueError(f"--coords and --normals are for tables, and {path} is a mesh")
        scan = read_scan(comm, path)
        rows, unused = scan.rows, scan.vertices_without_face
    else:
        table = table_at(comm, path, arguments)
        rows = read_selected(comm, select_for_scan(table, arguments.coords, arguments.normals))
    is_complete = np.isfinite(rows).all(axis=1)
    kept, dropped = map(int, reduce_sum(comm, [is_complete.sum(), (~is_complete).sum()]))
    say(
        f"{path}: {kept:,} points"
        + f"; skipped {unused:,} vertices without a face" * (unused > 0)
        + f"; dropped {dropped:,} with missing values" * (dropped > 0)
    )
    return rows[is_complete], {"vertices_without_face": unused, "dropped_rows": dropped}
