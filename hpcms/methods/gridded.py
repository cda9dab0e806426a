"""A model's values on a grid, as an xarray dataset."""

from math import inf
from typing import Any

import numpy as np

from ..inputs import require_between, require_same
from ..io.extras import optional
from ..io.outputs import Results
from ..io.outputs.conventions import CfDataset
from ..parallel import allgather_rows, collectively, require_memory
from .evaluation import result_rows
from .gridding import Domain, even_counts, grid_pieces
from .model import Model


def gridded(model: Model[Any], shape: Any, region: Any, spacing: Any, mask: float | None) -> Any:
    """Do the work of `Model.grid`. Collective."""
    comm, layout = model.comm, model._fitted.layout
    require_same(comm, (shape, region, spacing, mask))
    with collectively(comm):
        xarray = optional("xarray", "model.grid")
    if shape is not None and spacing is not None:
        raise ValueError("give shape or spacing, and not both")
    mask = None if mask is None else require_between("mask", mask, 0, inf)
    domain, order = Domain.of(layout), layout.axes.map_order
    if shape is None and spacing is None:
        shape = even_counts(layout, domain.box(region), model.report_["points"])
    grid = domain.grid(shape, spacing, region).permuted(order)
    advice = "write it piece by piece with hpcms eval"
    require_memory(comm, 8 * grid.size * layout.columns, f"a grid of {grid}", advice)
    fields, start = np.empty((layout.columns, grid.size)), 0
    for nodes in grid_pieces(comm, grid, layout.dim + layout.columns):
        rows = allgather_rows(comm, result_rows(model, nodes[:, np.argsort(order)], mask=mask))
        fields[:, start : start + len(rows)], start = rows.T, start + len(rows)
    named = layout.axes.permuted(order), layout.value_labels, layout.value_shape
    dataset = CfDataset.of(Results(grid.size, grid, *named, (), layout.value_attributes))
    coordinates: dict[str, Any] = {
        name: (name, grid.axis(axis), own, {"_FillValue": None})
        for axis, (name, own) in enumerate(dataset.axes.items())
    }
    coordinates |= {name: ((), np.int32(0), own) for name, own in dataset.mapping.items()}
    variables = {
        name: (dataset.dimensions, field.reshape(grid.shape), own)
        for (name, own), field in zip(dataset.fields.items(), fields, strict=True)
    }
    return xarray.Dataset(variables, coordinates, dataset.attributes)
