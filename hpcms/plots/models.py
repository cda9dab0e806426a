"""Pictures of a fitted function. Each call is collective, and returns the means to draw."""

import numpy as np
from matplotlib.figure import Figure

from .drawing import Draw, centred, panels
from .reports import levels_of
from .view import View


def surface(view: View) -> Draw:
    """The data beside the function, on one colour scale; in one dimension, on top of it."""
    grid = view.grid(700)
    values = view.values(grid.nodes(0, grid.size))
    sites, data = view.data(100_000)

    def draw() -> Figure:
        figure, axes = panels(min(2, len(grid.counts)), 2, (6.6, 5.4))
        known = np.concatenate([values[np.isfinite(values)], data])
        colours = {"vmin": known.min(), "vmax": known.max()} if len(known) else {}
        view.plane.dots(axes[0], sites, data, view.label, **colours)
        axes[0].set_title(f"Data: {len(sites):,} of {view.model.report_['points']:,} sites")
        view.plane.field(axes[-1], grid, values, view.label, **colours)
        axes[-1].set_title(f"Model{view.where}" if len(axes) > 1 else "Model and data")
        return figure

    return draw


def levels(view: View) -> Draw:
    """For each level, what it adds to the function and what is then left at the sites."""
    reports = levels_of(view.model.report_)
    grid = view.grid(220)
    nodes, (sites, data) = grid.nodes(0, grid.size), view.data(15_000)
    pixel = (grid.steps / view.model._fitted.layout.embedding.units).max()
    stages = [view.model._coarsest(count) for count in range(len(reports) + 1)]
    corrections = np.diff([view.values(nodes, stage) for stage in stages], axis=0)
    residuals = np.array([data - view.values(sites, stage) for stage in stages])

    def draw() -> Figure:
        figure, axes = panels(2 * len(reports), 6 if len(reports) > 6 else 4, (3.9, 3.0))
        for n, (report, left, right) in enumerate(zip(reports, axes[::2], axes[1::2], strict=True)):
            if report["length_scale"] > 2 * pixel:
                view.plane.field(
                    left, grid, corrections[n], "correction", **centred(corrections[n])
                )
            else:  # it would fall between the pixels
                taken = residuals[n] - residuals[n + 1]
                view.plane.dots(left, sites, taken, "correction at the sites", **centred(taken))
            left.set_title(f"Level {report['level']}, size {report['points']:,}")
            view.plane.dots(right, sites, residuals[n + 1], "residual", **centred(residuals[n + 1]))
            right.set_title(f"After level {report['level']}")
        figure.suptitle(f"{view.label}{view.where}")
        return figure

    return draw
