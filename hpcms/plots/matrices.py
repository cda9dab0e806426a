"""The sparsity pattern of a level's kernel matrix."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..methods.estimator import Estimator
from ..methods.inspection import sparsity_pattern
from .drawing import Draw, add_colour_bar, panels, write_plainly
from .reports import levels_of


def matrix(model: Estimator, number: int | None = None) -> Draw:
    """Prepare the picture of level `number`, from 1; by default of the largest. Collective."""
    levels = levels_of(model.report_)
    number = number or max(levels, key=lambda level: level["points"])["level"]
    if number > len(levels):
        raise ValueError(f"the model has no level {number}; its last is {len(levels)}")
    if levels[number - 1]["entries_per_row"] is None:
        raise ValueError(f"level {number} was fitted without a matrix")
    level, pattern = levels[number - 1], sparsity_pattern(model, number - 1)

    def draw() -> Figure:
        figure, (axes,) = panels(1, 1, (7.8, 6.0))
        filled = np.ma.masked_equal(pattern.filled, 0)
        lowest = min(filled.min(), filled.max() / 100)  # the scale spans at least two decades
        colours = LogNorm(lowest, filled.max())
        edges = (-0.5, pattern.size - 0.5)
        extent = (*edges, *edges[::-1])
        image = axes.imshow(filled, "viridis_r", colours, interpolation="nearest", extent=extent)
        axes.set(
            title=f"Level {number}: {pattern.size:,} rows "
            f"of {level['entries_per_row']:.1f} entries on average",
            xlabel="column, in tree order",
            ylabel="row, in tree order",
        )
        axes.ticklabel_format(style="plain")
        axes.locator_params(nbins=5, integer=True)
        bar = add_colour_bar(axes, image, "fraction of the entries that are stored")
        write_plainly(bar.yaxis)
        return figure

    return draw
