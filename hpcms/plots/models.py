"""Pictures of a fitted function.

Each call is collective. It evaluates the model, and returns a local function that draws the figure.
"""

import numpy as np
from matplotlib.figure import Figure

from ..methods.inspection import layout_of, truncate_levels
from .drawing import Draw, diverging_colours, panels
from .reports import levels_of
from .view import View


def surface(view: View) -> Draw:
    """Show the data beside the model, on one colour scale; in one dimension, on top of it."""
    grid = view.grid(700)  # about a node for each pixel of a panel
    values = view.values(grid.nodes(0, grid.size))
    sites, data = view.data(100_000)  # more dots would only hide each other

    def draw() -> Figure:
        figure, axes = panels(min(2, len(grid.counts)), 2, (6.6, 5.4))
        known = np.concatenate([values[np.isfinite(values)], data])
        colours = {"vmin": known.min(), "vmax": known.max()} if len(known) else {}
        view.plane.dots(axes[0], sites, data, view.label, **colours)
        axes[0].set_title(f"Data: {len(sites):,} of {view.model.report_['points']:,} sites")
        view.plane.field(axes[-1], grid, values, view.label, **colours)
        axes[-1].set_title(("Model" if len(axes) > 1 else "Model and data") + view.slice_label)
        return figure

    return draw


def levels(view: View) -> Draw:
    """Show each level's correction, and the residual that it leaves at the sites."""
    reports = levels_of(view.model.report_)
    grid = view.grid(220)  # coarser than for `surface`: each level has a small panel to evaluate
    nodes, (sites, data) = grid.nodes(0, grid.size), view.data(15_000, at_means=True)
    pixel = (grid.steps / layout_of(view.model).embedding.units).max()
    stages = [truncate_levels(view.model, count) for count in range(len(reports) + 1)]
    corrections = np.diff([view.values(nodes, stage) for stage in stages], axis=0)
    residuals = np.array([data - view.values(sites, stage) for stage in stages])

    def draw() -> Figure:
        figure, axes = panels(2 * len(reports), 6 if len(reports) > 6 else 4, (3.9, 3.0))
        for n, (report, left, right) in enumerate(zip(reports, axes[::2], axes[1::2], strict=True)):
            plane, correction, residual = view.plane, corrections[n], residuals[n + 1]
            if report["length_scale"] > 2 * pixel:
                plane.field(left, grid, correction, "correction", **diverging_colours(correction))
            else:  # kernels this narrow would fall between the grid's nodes
                change = residuals[n] - residual
                colours = diverging_colours(change)
                plane.dots(left, sites, change, "correction at the sites", **colours)
            left.set_title(f"Level {report['level']}, size {report['points']:,}")
            plane.dots(right, sites, residual, "residual", **diverging_colours(residual))
            right.set_title(f"After level {report['level']}")
        figure.suptitle(f"{view.label}{view.slice_label}")
        return figure

    return draw
