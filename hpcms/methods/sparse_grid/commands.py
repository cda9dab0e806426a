"""What `hpcms sparse-grid` needs of a model, beyond its public interface.

These are functions, and not methods, so that they stay out of the released interface.
"""

from dataclasses import replace
from typing import Any

from ...arrays import Floats
from ...io.atomic import PathLike
from .estimate import GridErrorEstimate
from .factor import Factor
from .fitting import Source
from .grid import SparseGrid
from .interpolator import SparseGridInterpolator
from .record import GridReport
from .resources import GridResources


def coordinate_count(factor: Factor) -> int:
    return factor._dim


def box_of(model: SparseGridInterpolator) -> list[list[float]]:
    return model._box


def resources_of(model: SparseGridInterpolator, columns: int = 1) -> GridResources:
    return replace(model._resources, columns=columns)


def plan_for(model: SparseGridInterpolator, ranks: int) -> dict[str, Any]:
    return model._plan(ranks)


def warn_of_scales(model: SparseGridInterpolator) -> None:
    """Warn of length scales that do not suit their bounds, as a fit would. Collective."""
    model._warn_of_scales()


def checked_grid(model: SparseGridInterpolator) -> SparseGrid:
    """Return the model's grid, or refuse one that is too large for the memory. Collective."""
    return model._prepare(lambda _: 0)


def name_source(model: SparseGridInterpolator, name: str) -> None:
    """Name the function or the values, so that a checkpoint can tell them from others."""
    model._source_name = name


def report_of(model: SparseGridInterpolator) -> GridReport:
    """Return `report_` itself, with its type. Changes to it are saved with the model."""
    return model._fitted.record


def stream_with_estimate(
    model: SparseGridInterpolator, f: Source, x: Floats, checkpoint: PathLike | None
) -> tuple[Floats, GridErrorEstimate]:
    """Return the values of `stream` and the error estimate, without a warning. Collective."""
    return model._stream(f, x, checkpoint)
