"""The command `hpcms sparse-grid`. The docstring of each action is also its help text."""

import json
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Mask
from ..io.checkpoint import files_in
from ..io.coordinates import Axes
from ..io.outputs import Results
from ..io.outputs.sink import opened_sink
from ..io.tables import Selection, require_clear_queries, select_for_queries, select_values
from ..methods.identity import digest_of_list
from ..methods.inspection import name_columns
from ..methods.layout import value_labels
from ..methods.memory import PROGRAM
from ..methods.report import estimate_line
from ..methods.sparse_grid import SparseGridInterpolator, commands
from ..methods.sparse_grid.merging import merge
from ..methods.sparse_grid.store import require_disk
from ..parallel import (
    Comm,
    Phases,
    bounds_of,
    collectively,
    first_row,
    gigabytes,
    memory_per_rank,
    on_root,
    reduce_min,
    reduce_sum,
    world,
)
from . import adaptive_grid, parsing
from .dry_run import add_dry_run_arguments, memory_lines, planned_ranks
from .files import require_outputs, table_opener, write_report
from .job_file import JobFile
from .job_syntax import is_adaptive, parsed
from .reading import add_table_arguments, read_selected, table_at
from .restart import add_restart_arguments, checkpoint_of, restartable
from .session import say, show

_NUMBERS_PER_RANK = 2**23  # each rank makes 64 MiB of the exported points at a time
_ROUNDING = 1e-5  # relative to the largest coordinate, since a simulator may print only six digits


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def action(run: Any, output: str | None, has_job: bool = True) -> ArgumentParser:
        summary = (run.__doc__ or "").lower().rstrip(".")
        command = actions.add_parser(run.__name__.lstrip("_"), help=summary, description=summary)
        command.set_defaults(action=run)
        if has_job:
            command.add_argument("job", metavar="JOB.toml", type=Path)
        if output:
            command.add_argument("-o", "--output", required=True, metavar=output, type=Path)
        return command

    fit = action(_fit, "MODEL.h5")
    ask, tell = action(adaptive_grid.ask, "POINTS.csv"), action(adaptive_grid.tell, None, False)
    adaptive_grid.add_arguments(fit, ask, tell)
    add = action(_plan, None).add_argument
    add("--ranks", type=parsing.count, metavar="P", help="to plan for; by default those running")
    add("--json", action="store_true", help="print the counts and bytes as JSON")
    action(_points, "POINTS.csv")
    stream = action(_stream, "OUT.csv")
    add = fit.add_argument
    add("--part", type=_part, metavar="K/N", help="solve the K-th of N shares, for merge")
    add("--scratch", metavar="FOLDER", help="keep the numbers in files there, and not in memory")
    add("--report", metavar="FILE.json", help="write the counts, and what each phase cost")
    add_dry_run_arguments(fit)
    stream.add_argument("--at", required=True, metavar="POINTS", help="a table of points")
    stream.add_argument("--coords", type=parsing.names, metavar="A,B", help="its coordinates")
    for command in (fit, stream):
        add = command.add_argument
        add("--data", metavar="TABLE", help="a row for each exported point, in place of a function")
        text = "its columns of values; by default the last numeric one"
        add("--values", type=parsing.names, metavar="A,B", help=text)
        add_restart_arguments(command)
        add_table_arguments(command)
    action(_merge, "MODEL.h5", has_job=False).add_argument("parts", nargs="+", metavar="PART.h5")


def run(arguments: Namespace) -> None:
    arguments.action(world(), arguments)


def _plan(comm: Comm, arguments: Namespace) -> None:
    """Print the points, subproblems, memory and disk that a fixed grid will take."""
    _, model = _prepared(comm, arguments, [])
    ranks = arguments.ranks or comm.size
    plan = commands.plan_for(model, ranks)
    commands.warn_of_scales(model)
    lines = [json.dumps(plan, indent=2)] if arguments.json else _plan_lines(model, plan, ranks)
    show("\n".join(lines))


def _points(comm: Comm, arguments: Namespace) -> None:
    """Write a fixed grid's distinct points, for a simulator."""
    opener = table_opener(arguments.output)
    job, model = _prepared(comm, arguments, [arguments.output])
    grid = commands.checked_grid(model)
    commands.warn_of_scales(model)
    results = Results(grid.size, None, Axes.named([]), job.names, (grid.dim,))
    step = comm.size * (1 + _NUMBERS_PER_RANK // grid.dim)
    with opened_sink(comm, arguments.output, opener, results) as sink:
        for start in range(0, grid.size, step):
            sink.append(grid.share_of_points(comm, start, min(start + step, grid.size)))
    say(f"{arguments.output}: {grid.size:,} points")


def _fit(comm: Comm, arguments: Namespace) -> None:
    """Fit the job's function, its command, or a table of values."""
    if is_adaptive(on_root(comm, lambda: parsed(arguments.job))):
        return adaptive_grid.fit(comm, arguments)
    if arguments.budget or arguments.same_simulator:
        raise ValueError("--budget and --same-simulator go with an adaptive grid's job")
    phases = Phases(comm)
    planned_ranks(comm, arguments)  # refuses --ranks without --dry-run
    job, model = _prepared(comm, arguments, [arguments.output, arguments.report])
    model.scratch, parts = arguments.scratch, arguments.part[1] if arguments.part else 1
    with collectively(comm):
        resources = commands.resources_of(model)
    if arguments.dry_run:
        show("\n".join(_dry_run_lines(comm, job, model, arguments)))
        return
    source, source_name, value_names = _source(comm, job, model, arguments)
    if arguments.data:
        resources = commands.resources_of(model, source.shape[1])
    with collectively(comm):
        _require_disks(arguments, resources.disk // parts, str(resources))
    commands.name_source(model, source_name)
    say(f"{job.path}: {resources.points:,} points, {resources.subproblems:,} subproblems")
    phases.end("read")
    with restartable(comm, arguments) as checkpoint:
        model.fit(source, part=arguments.part, checkpoint=checkpoint)
        name_columns(model, job.names, value_names)
        report = commands.report_of(model)
        phases.adopt(report["phases"])
        report["source"], report["phases"] = source_name, phases.reports
        model.save(arguments.output)
        phases.end("save")
    write_report(comm, arguments.report, {**report, "phases": phases.reports})
    part = "part {} of {} ".format(*arguments.part) if arguments.part else ""
    say(f"{arguments.output}: {part}fitted in {report['seconds']:.2f} s")
    if not arguments.part:
        say(_error_line(report))


def _stream(comm: Comm, arguments: Namespace) -> None:
    """Evaluate a fixed grid at given points, and keep no model."""
    opener = table_opener(arguments.output)
    job, model = _prepared(comm, arguments, [arguments.output])
    table = table_at(comm, arguments.at, arguments)
    selection = select_for_queries(table, arguments.coords, axes := Axes.named(job.names), True)
    require_clear_queries(comm, selection, commands.box_of(model))
    points = read_selected(comm, selection)
    source, source_name, value_names = _source(comm, job, model, arguments)
    commands.name_source(model, source_name)
    with restartable(comm, arguments) as checkpoint:
        values, estimate = commands.stream_with_estimate(model, source, points, checkpoint)
        estimate.warn()
        shape = values.shape[1:]
        labels = value_names or value_labels(shape)
        results = Results(reduce_sum(comm, len(points)), None, axes, labels, shape)
        with opened_sink(comm, arguments.output, opener, results) as sink:
            sink.append(np.column_stack([points, values.reshape(len(points), len(labels))]))
    say(f"{arguments.output}: {results.count:,} points")
    say(_error_line(estimate.reported()))


def _merge(comm: Comm, arguments: Namespace) -> None:
    """Join the parts that independent launches have fitted."""
    require_outputs(comm, [arguments.output], arguments.parts)
    report = merge(comm, arguments.parts, arguments.output)
    count = report["subproblems"]
    say(f"{arguments.output}: {count:,} subproblems from {len(arguments.parts)} parts")
    say(_error_line(report))


def _error_line(report: Mapping[str, Any]) -> str:
    return estimate_line(report) or "estimated error: unknown"


def _prepared(
    comm: Comm, arguments: Namespace, outputs: list[Any]
) -> tuple[JobFile, SparseGridInterpolator]:
    """Read the job file, check that the outputs can be written, and make the unfitted model."""
    job = JobFile.read(comm, arguments.job)
    tables = [getattr(arguments, name, None) for name in ("data", "at")]
    checkpoint = checkpoint_of(arguments) if "resume" in arguments else None
    require_outputs(comm, outputs, [*job.inputs, *tables], checkpoint)
    return job, SparseGridInterpolator(job.factors, **job.settings, verbose=True)


def _source(
    comm: Comm, job: JobFile, model: SparseGridInterpolator, arguments: Namespace
) -> tuple[Any, str, list[str] | None]:
    """Return the function or this rank's values, a label for them, and their columns' names."""
    if not arguments.data:
        if arguments.values:
            raise ValueError("--values names a column: give its table with --data")
        return *job.function(comm), None
    selection = _value_selection(comm, job, arguments)
    table, rows = selection.table, read_selected(comm, selection)
    points, values = np.hsplit(rows, [len(selection.coordinates)])
    first, count = first_row(comm, len(rows)), reduce_sum(comm, len(rows))
    if count != (needed := commands.resources_of(model).points):
        raise ValueError(f"{table.path} has {count:,} rows for {needed:,} points")
    _require_none(comm, first, np.isnan(values).any(axis=1), f"{table.path} has no value")
    if selection.coordinates:
        expected = commands.checked_grid(model).points(first, first + len(rows))
        allowed = _ROUNDING * bounds_of(comm, np.abs(expected))[1]
        is_other = ~(np.abs(points - expected) <= allowed).all(axis=1)
        _require_none(comm, first, is_other, f"{table.path} does not have the exported point")
    values = np.ascontiguousarray(values)
    name = f"values {digest_of_list(comm, values)}"
    return values, name, selection.names(selection.values)


def _dry_run_lines(
    comm: Comm, job: JobFile, model: SparseGridInterpolator, arguments: Namespace
) -> list[str]:
    """Describe a fit's memory and disk. The function is not run, so it counts as one output."""
    ranks, parts = planned_ranks(comm, arguments), arguments.part[1] if arguments.part else 1
    columns, has_scratch = len(arguments.values or [None]), bool(arguments.scratch)
    # A word may stand for many columns, but the simulator need not have written its table yet.
    if arguments.values and arguments.data and on_root(comm, Path(arguments.data).is_file):
        columns = len(_value_selection(comm, job, arguments).values)
    resources = commands.resources_of(model, columns)
    if not (arguments.data or arguments.part):
        resources = resources.for_fit(ranks, has_scratch, memory_per_rank(comm))
    commands.warn_of_scales(model)
    held = resources.fit_bytes(ranks, parts, has_scratch, bool(arguments.data))
    lines = memory_lines(comm, arguments, PROGRAM + resources.overhead + held)
    return [*lines, f"disk         {gigabytes(resources.disk / parts)}"]


def _value_selection(comm: Comm, job: JobFile, arguments: Namespace) -> Selection:
    return select_values(table_at(comm, arguments.data, arguments), arguments.values, job.names)


def _require_disks(arguments: Namespace, size: int, what: str) -> None:
    """Require `size` free bytes for the model, and as many for its checkpoint."""
    output, checkpoint = arguments.output.resolve().parent, checkpoint_of(arguments)
    if checkpoint:
        home = next(p for p in (checkpoint, *checkpoint.resolve().parents) if p.exists())
        rest = max(0, size - sum(path.stat().st_size for path in files_in(checkpoint)))
        is_shared = home.stat().st_dev == output.stat().st_dev
        require_disk(home, rest + size * is_shared, f"{what}, with its checkpoint,")
    require_disk(output, size, what)


def _require_none(comm: Comm, first: int, is_bad: Mask, what: str) -> None:
    """Raise an error that names the first bad row of any rank, if there is one. Collective."""
    if count := reduce_sum(comm, np.count_nonzero(is_bad)):
        row = reduce_min(comm, first + np.flatnonzero(is_bad).min(initial=2**62))  # beyond any row
        raise ValueError(f"{what} in {count:,} rows; the first is row {row + 1:,} of its data")


def _plan_lines(model: SparseGridInterpolator, plan: dict[str, Any], ranks: int) -> Iterator[str]:
    yield f"method       {model.method}"
    yield f"weights      {', '.join(map(str, model.weights))}"
    yield f"factors      {', '.join(f'{size:,}' for size in plan['factor_points'])} points"
    for name in ("points", "subproblems", "evaluations", "entries"):
        yield f"{name:13}{plan[name]:,}"
        if name == "evaluations" and plan["evaluations_by_subgrids"] not in (None, plan[name]):
            yield f"{'':13}{plan['evaluations_by_subgrids']:,} in parts, or with too little memory"
    yield (
        f"memory       {gigabytes(plan['memory_per_rank'])} on each of {ranks} ranks; "
        f"{gigabytes(plan['memory_without_entries'])} without the entries, "
        f"and {gigabytes(PROGRAM)} more for the program"
    )
    yield f"disk         {gigabytes(plan['disk'])}"


def _part(text: str) -> tuple[int, int]:
    numbers = parsing.list_of(parsing.count, "/")(text)
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        raise ArgumentTypeError(f"{text!r} is not K/N, with K from 1 to N")
    return numbers[0], numbers[1]
