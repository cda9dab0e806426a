"""The convergence history in a fit's report, level by level."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .drawing import Draw, panels, write_plainly

# For each panel: its title, whether it is logarithmic, and the keys of a level's report to plot.
_PANELS = (
    ("Residual at the sites", True, ["residual"]),
    ("Lengths", True, ["length_scale", "fill_distance", "separation_radius"]),
    ("Size", True, ["points"]),
    ("Work", False, ["iterations", "entries_per_row"]),
)
_LABELS = {"residual": "root mean square", "entries_per_row": "entries in a row"}


def levels_of(report: dict[str, Any]) -> list[dict[str, Any]]:
    if not report["levels"]:
        raise ValueError("the model has no levels to draw: its trend alone fits the data")
    return report["levels"]


def convergence(report: dict[str, Any]) -> Draw:
    """Show the residual, the lengths, the size and the work of each level."""
    levels = levels_of(report)

    def draw() -> Figure:
        figure, all_axes = panels(len(_PANELS), 2, (5.2, 3.6))
        for axes, (title, is_logarithmic, keys) in zip(all_axes, _PANELS, strict=True):
            for key in keys:
                label = _LABELS.get(key, key.replace("_", " "))
                shown = {level["level"]: level[key] for level in levels if level.get(key)}
                axes.plot(list(shown), list(shown.values()), "o-", markersize=4, label=label)
                if shown and is_logarithmic:
                    axes.set_yscale("log")
                    write_plainly(axes.yaxis)
            axes.set(title=title, xlabel="level", ylabel=label if len(keys) == 1 else title.lower())
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.grid(alpha=0.3)
            if len(keys) > 1:
                axes.legend()
        return figure

    return draw
