"""The part of a model file that holds an adaptive grid: its runs, and its surrogate if it has one.

See docs/model-format.md. The file has the surrogate's tables, and so does not depend on the bases.
"""

from typing import Any

import numpy as np

from ...arrays import Array, Floats, offsets_of
from ...parallel import Comm, allgather_rows, collectively, share_of
from ..layout import Layout
from ..model import Arrays, Header
from .domain import Domain
from .expansion import Expansion, Table
from .runs import MOST_SEPARATE_OUTPUTS, Runs, State
from .surrogate import Surrogate

METHOD = "adaptive-sparse-grid"


def stored(comm: Comm, runs: Runs, surrogate: Surrogate | None) -> tuple[Header, Arrays]:
    """Return the header's "function", and this rank's rows of each array."""

    def share(array: Array) -> Array:
        return array[share_of(comm, len(array))]

    numbers, values = runs.own_results(comm, [State.DONE])
    runs.trim_grid()
    nodes = np.concatenate(runs.domain.nodes(runs.grid.first(len(runs.grid)).node_counts))
    function: Header = {
        "inputs": runs.domain.description,
        "names": runs.domain.names,
        "failures": [[int(number), reason] for number, reason in runs.reasons.items()],
        "shape": runs.shape,
    }
    arrays = {
        "runs/plan": share(np.column_stack([runs.steps, runs.states])),
        "runs/nodes": share(np.full_like(nodes, np.nan) if runs.domain.has_stand_ins else nodes),
        "runs/numbers": numbers,
        "runs/values": values,
    }
    if surrogate:
        tables, coefficients = surrogate.expansion.tables, surrogate.expansion.coefficients
        by_column = (lambda rows: rows) if surrogate.is_divided else share
        function["tables"] = [[each.location, each.scale, *each.series.shape] for each in tables]
        arrays |= {
            "terms/steps": share(surrogate.expansion.indices.steps),
            "terms/breaks": share(np.concatenate([each.breaks for each in tables])),
            "terms/series": share(np.concatenate([each.series.ravel() for each in tables])),
            "terms/coefficients": by_column(coefficients.T),
            "terms/moments": by_column(surrogate.moments),
        }
    return function, arrays


def read_runs(comm: Comm, function: Header, arrays: Arrays) -> Runs:
    """Restore the runs from this rank's share of each array. Collective."""
    plan, nodes = (allgather_rows(comm, arrays.pop(f"runs/{name}")) for name in ("plan", "nodes"))
    numbers = arrays.pop("runs/numbers").astype(np.intp)
    with collectively(comm):
        runs = Runs(domain := Domain.from_description(function["inputs"], function["names"]))
        runs.extend(plan[:, :2].astype(np.intp))
        runs.states[:] = plan[:, 2]
        runs.reasons = dict(function["failures"])
        if function["shape"] is not None:
            runs.require_shape(shape := tuple(function["shape"]))
            for number, values in zip(numbers.tolist(), arrays.pop("runs/values"), strict=True):
                runs.record(number, values.reshape(shape))
        # Another SciPy might place the nodes elsewhere, and new runs would not fit the old.
        own = np.concatenate(domain.nodes(counts := runs.grid.first(len(runs.grid)).node_counts))
        allowed = 1e-9 * (np.abs(own) + np.ptp(domain.box, axis=0).repeat(counts))
        domain.has_stand_ins |= not (np.abs(own - nodes) <= allowed).all()
    runs.share(comm, numbers)
    return runs


def read_surrogate(comm: Comm, header: Header, arrays: Arrays) -> Surrogate | None:
    if "tables" not in header["function"]:
        return None
    layout = Layout.from_description(header["layout"])
    found = {name.removeprefix("terms/"): rows for name, rows in arrays.items()}
    names = ["steps", "breaks", "series"]
    names += [] if layout.columns > MOST_SEPARATE_OUTPUTS else ["coefficients", "moments"]
    found |= {name: allgather_rows(comm, found[name]) for name in names}
    with collectively(comm):
        tables = _tables(header["function"]["tables"], found["breaks"], found["series"])
        if len(tables) != layout.dim:
            raise LookupError("it lacks the functions of an input")
        steps = found["steps"].astype(np.intp)
        expansion = Expansion.from_steps(steps, tables, found["coefficients"].T)
    return Surrogate(layout, expansion, found["moments"], header["report"])


def _tables(described: list[list[Any]], breaks: Floats, series: Floats) -> list[Table]:
    shapes = np.array([each[2:] for each in described], np.intp)
    cuts, ends = offsets_of(shapes[:, 0] + 1), offsets_of(shapes.prod(axis=1))
    if (cuts[-1], ends[-1]) != (len(breaks), len(series)) or (shapes[:, :2] < 1).any():
        raise LookupError("its tables do not have the stated sizes")
    parts = described, np.split(breaks, cuts[1:-1]), np.split(series, ends[1:-1])
    return [
        Table(float(each[0]), float(each[1]), own_breaks, own_series.reshape(each[2:]))
        for each, own_breaks, own_series in zip(*parts, strict=True)
    ]
