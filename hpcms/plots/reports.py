"""Pictures of what a fit has reported."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .drawing import Draw, panels, write_plainly

# Title, whether the axis is logarithmic, and the reports' keys with their labels.
_PANELS = (
    ("Residual at the sites", True, {"residual": "root mean square"}),
    (
        "Lengths",
        True,
        {
            "length_scale": "length scale",
            "fill_distance": "fill distance",
            "separation_radius": "separation radius",
        },
    ),
    ("Size", True, {"points": "points"}),
    ("Work", False, {"iterations": "iterations", "entries_per_row": "entries in a row"}),
)


def levels_of(report: dict[str, Any]) -> list[dict[str, Any]]:
    if not report["levels"]:
        raise ValueError("the model has no levels to draw: its trend alone fits the data")
    return report["levels"]


def convergence(report: dict[str, Any]) -> Draw:
    levels = levels_of(report)

    def draw() -> Figure:
        figure, all_axes = panels(len(_PANELS), 2, (5.2, 3.6))
        for axes, (title, is_logarithmic, curves) in zip(all_axes, _PANELS, strict=True):
            for key, label in curves.items():
                shown = {level["level"]: level[key] for level in levels if level.get(key)}
                axes.plot(list(shown), list(shown.values()), "o-", markersize=4, label=label)
                if shown and is_logarithmic:
                    axes.set_yscale("log")
                    write_plainly(axes.yaxis)
            axes.set(
                title=title, xlabel="level", ylabel=label if len(curves) == 1 else title.lower()
            )
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.grid(alpha=0.3)
            if len(curves) > 1:
                axes.legend()
        return figure

    return draw
