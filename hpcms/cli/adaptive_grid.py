"""The actions of `hpcms sparse-grid` on an adaptive grid. A docstring is also the help text."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from math import prod
from pathlib import Path

import numpy as np

from ..inputs import first_few
from ..io.atomic import exclusive
from ..io.coordinates import Axes
from ..io.outputs import Results
from ..io.outputs.sink import opened_sink
from ..io.tables import Table, select_values
from ..methods.adaptive_grid import AdaptiveSparseGrid, commands
from ..methods.loading import load
from ..methods.report import estimate_line
from ..parallel import Comm, on_root, reduce_sum
from . import parsing
from .adaptive_job import AdaptiveJob
from .files import require_outputs, table_opener, write_report
from .job_syntax import at_place
from .launcher import is_requeued
from .reading import add_table_arguments, read_selected, table_at
from .restart import checkpoint_of, restartable
from .session import say
from .surrogate_summary import runs_line

_FOR_FIXED_GRIDS = ("part", "scratch", "dry_run", "ranks", "data", "values")


def add_arguments(fit: ArgumentParser, ask: ArgumentParser, tell: ArgumentParser) -> None:
    for command in (fit, ask):
        text = "an adaptive grid's most runs, in place of the job's"
        command.add_argument("--budget", type=parsing.count, metavar="N", help=text)
    text = "resume although the function's file or the command has changed"
    fit.add_argument("--same-simulator", action="store_true", help=text)
    ask.add_argument(
        "model", metavar="MODEL.h5", type=Path, help="the runs so far; made if need be"
    )
    add = ask.add_mutually_exclusive_group().add_argument
    add("--count", type=parsing.count, metavar="N", help="how many points; by default a batch")
    add("--pending", action="store_true", help="write those again that have not been told")
    tell.add_argument("model", metavar="MODEL.h5", type=Path, help="the file that ask has written")
    tell.add_argument("results", metavar="TABLE", nargs="+", help="the points with their values")
    text = "the columns of values; by default the job's outputs, or the one beside the inputs"
    tell.add_argument("--values", type=parsing.names, metavar="A,B", help=text)
    tell.add_argument(
        "--replace", action="store_true", help="correct results that were told before"
    )
    add_table_arguments(tell)


def fit(comm: Comm, arguments: Namespace) -> None:
    if given := [name for name in _FOR_FIXED_GRIDS if getattr(arguments, name)]:
        raise ValueError(f"--{given[0].replace('_', '-')} goes with a fixed grid's job")
    job, path = AdaptiveJob.read(comm, arguments.job), arguments.output
    require_outputs(comm, [path, arguments.report], job.files, checkpoint_of(arguments))
    model = job.model(arguments.budget)
    if not (model.budget or model.tolerance):
        raise ValueError(f"{job.path} needs a budget, a tolerance, or both")
    simulator, source = job.simulator(comm)
    with _locked(comm, path):
        if arguments.resume or is_requeued():
            model = _with_stored_runs(comm, model, path)
        elif aside := on_root(comm, lambda: _moved_aside(path)):
            say(f"hpcms: warning: starting afresh, without --resume; {path} is now {aside}")
        with restartable(comm, arguments, on_root(comm, path.exists)) as checkpoint:
            commands.go_on(model, simulator, checkpoint, source, arguments.same_simulator)
            commands.name_values(model, job.outputs)
            model.save(path)
    write_report(comm, arguments.report, model.report_)
    _say_state(model, path)


def ask(comm: Comm, arguments: Namespace) -> None:
    """Write an adaptive grid's next points, for runs that are made elsewhere."""
    opener, job = table_opener(arguments.output), AdaptiveJob.read(comm, arguments.job)
    require_outputs(comm, [arguments.model, arguments.output], job.files)
    with _locked(comm, arguments.model):
        model = _with_stored_runs(comm, job.model(arguments.budget), arguments.model)
        commands.name_values(model, job.outputs)
        points = model.pending() if arguments.pending else model.ask(arguments.count)
        model.save(arguments.model)  # first, so that no point is run that the model does not know
    names, total = list(job.inputs), reduce_sum(comm, len(points))
    results = Results(total, None, Axes.named([]), names, (len(names),))
    with opened_sink(comm, arguments.output, opener, results) as sink:
        sink.append(points)
    end = "; the budget is spent, or the tolerance is met" * (not total and model.finished)
    say(f"{arguments.output}: {total:,} points{end}")


def tell(comm: Comm, arguments: Namespace) -> None:
    """Add the results of such runs to the adaptive grid."""
    require_outputs(comm, [arguments.model], arguments.results)
    with _locked(comm, arguments.model):
        model = _loaded(arguments.model)
        failed = commands.failures_of(model)
        for path in arguments.results:
            _tell_table(comm, model, table_at(comm, path, arguments), arguments)
        model.save(arguments.model)
    if (failed := commands.failures_of(model) - failed) > 0:
        say(f"hpcms: warning: {failed:,} rows lack a value, and count as failed runs")
    _say_state(model, arguments.model)


def _tell_table(comm: Comm, model: AdaptiveSparseGrid, table: Table, arguments: Namespace) -> None:
    layout = commands.layout_so_far(model)
    names, known, values = layout.coordinate_labels, layout.value_names, arguments.values
    if known and values and len(known) != len(values):
        raise ValueError(f"--values must name a column for each output: {first_few(known)}")
    if not any(column.name for column in table.columns):
        values = values or [str(k + 1) for k in range(len(names), len(table.columns))]
    elif known and (not values or sorted(values) == sorted(known)):
        values = known
    elif not values and len(table.columns) > len(names) + 1:
        raise ValueError(f"{table.path} has several columns beside the inputs: give --values")
    selection = select_values(table, values, names)
    if not selection.coordinates:
        raise ValueError(f"{table.path} needs a column for each input: {first_few(names)}")
    points, rows = np.hsplit(read_selected(comm, selection), [len(names)])
    shape = commands.value_shape_of(model)
    if shape is None or prod(shape) != rows.shape[1]:
        shape = rows.shape[1:] * (rows.shape[1] > 1)
    with at_place(f"{table.path}, counting its rows of data from 0"):
        model.tell(points, rows.reshape(len(rows), *shape), replace=arguments.replace)
    commands.name_values(model, known or selection.names(selection.values))


def _say_state(model: AdaptiveSparseGrid, path: Path) -> None:
    report = commands.report_so_far(model)
    say(f"{path}: {runs_line(report)}")
    say(estimate_line(report) or "estimated error: unknown")


def _loaded(path: Path) -> AdaptiveSparseGrid:
    if not isinstance(model := load(path), AdaptiveSparseGrid):
        raise ValueError(f"{path} holds a model that is not an adaptive sparse grid")
    return model


def _with_stored_runs(comm: Comm, model: AdaptiveSparseGrid, path: Path) -> AdaptiveSparseGrid:
    if not on_root(comm, path.exists):
        return model
    commands.take_over(stored := _loaded(path), model, path)
    return stored


def _moved_aside(path: Path) -> Path | None:
    """Keep an earlier model under another name, since its runs may have been costly."""
    if not path.exists():
        return None
    names = (path.with_suffix(f".earlier-{number}{path.suffix}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


@contextmanager
def _locked(comm: Comm, path: Path) -> Iterator[None]:
    """Wait for other commands that change the model, such as a job array's. Collective."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(exclusive(path)))
        yield
