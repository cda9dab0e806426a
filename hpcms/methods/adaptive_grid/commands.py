"""What `hpcms sparse-grid` needs of an adaptive grid, beyond its public interface.

These are functions, and not methods, so that they stay out of the released interface.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

from ...arrays import Floats
from ...parallel import collective_call
from ..layout import Layout
from .estimator import AdaptiveSparseGrid
from .findings import report_of
from .journal import require_same_source
from .outcomes import RunError as RunError
from .runs import State


def take_over(stored: AdaptiveSparseGrid, job: AdaptiveSparseGrid, path: Path) -> None:
    """Give a stored model the limits of a job's new model, which must have the same inputs."""
    old, new = stored._runs.domain, job._runs.domain
    if (old.description, old.names) != (new.description, new.names):
        raise ValueError(f"{path} has other inputs than the job, or other bounds or distributions")
    stored.budget, stored.tolerance, stored.verbose = job.budget, job.tolerance, job.verbose


@collective_call
def go_on(
    model: AdaptiveSparseGrid, f: Callable[[Floats], Any], checkpoint: Path | None, source: str,
    is_trusted: bool,
) -> None:  # fmt: skip
    """Make the runs that are left. Unless it `is_trusted`, the source must be the old one."""
    checked = None if is_trusted else source
    require_same_source("the model", model._source_name, checked)
    model._source_name = source
    model._go_on(f, str(checkpoint) if checkpoint else None, checked)


def name_values(model: AdaptiveSparseGrid, names: list[str] | None) -> None:
    """Name the outputs, which the model's file then keeps."""
    shape = model._runs.shape
    if names and shape is not None and prod(shape) != len(names):
        raise ValueError(f"there are {len(names)} names for the simulator's {prod(shape)} outputs")
    model._value_names = names or model._value_names
    if model._state:
        model._state = replace(model._state, layout=model._layout)


def value_shape_of(model: AdaptiveSparseGrid) -> tuple[int, ...] | None:
    return model._runs.shape


def layout_so_far(model: AdaptiveSparseGrid) -> Layout:
    """Return the layout, also of a model that has no results yet."""
    return model._layout


def report_so_far(model: AdaptiveSparseGrid) -> dict[str, Any]:
    return model.report_ if State.DONE in model._runs.states else report_of(model._runs, None)


def failures_of(model: AdaptiveSparseGrid) -> int:
    return len(model._runs.reasons)


def statistics_of(model: AdaptiveSparseGrid) -> list[list[float | None]]:
    """Return each output's mean, deviation and Sobol indices, or a whole field's. Collective."""
    return model._fitted.statistics(model.comm)
