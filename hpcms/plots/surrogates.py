"""Pictures of an adaptive sparse grid: its convergence, and its Sobol indices."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from .drawing import Draw, panels, write_plainly

_MOST_BARS = 25


def error_against_runs(report: dict[str, Any]) -> Draw:
    """Show the estimated error of the surrogate as its runs have grown."""
    if not report["convergence"]:
        raise ValueError("the model has no estimate of its error to draw")
    runs, errors = np.transpose(report["convergence"])

    def draw() -> Figure:
        figure, (axes,) = panels(1, 1, (6.4, 4.2))
        axes.loglog(runs[:-1], errors[:-1], "o-", markersize=4, label="earlier interpolants")
        label = f"the surrogate, by {report['fitted_by']}: {errors[-1]:.2g}"
        axes.loglog(runs[-1:], errors[-1:], "*", markersize=12, label=label)
        for axis in (axes.xaxis, axes.yaxis):
            write_plainly(axis)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{count:,.0f}"))
        axes.set_ylim(
            10 ** np.floor(np.log10(errors.min() / 1.1)),
            10 ** np.ceil(np.log10(errors.max() * 1.1)),
        )
        axes.set(title="Convergence", xlabel="simulator runs", ylabel="estimated relative error")
        axes.grid(alpha=0.3)
        axes.legend()
        return figure

    return draw


def sobol_bars(names: list[str], output: str, indices: Any) -> Draw:
    """Show the inputs that matter most, given all first-order indices and then all total ones."""
    first, total = np.array(indices, float).reshape(2, -1)
    if np.isnan(total).any():
        raise ValueError(f"{output} is constant, so it has no Sobol indices")
    shown = np.argsort(-total, kind="stable")[:_MOST_BARS]

    def draw() -> Figure:
        figure, (axes,) = panels(1, 1, (6.4, 1.6 + 0.32 * len(shown)))
        rows = np.arange(len(shown))
        axes.barh(rows - 0.2, first[shown], 0.4, label="first order")
        bars = axes.barh(rows + 0.2, total[shown], 0.4, label="total")
        axes.bar_label(
            bars, [f"{each:.2g}" for each in total[shown].round(12)], padding=3, fontsize="small"
        )
        axes.set_yticks(rows, [names[axis] for axis in shown])
        part = f", {len(shown)} of {len(names):,} inputs" * (len(shown) < len(names))
        axes.set(title=f"Sobol indices of {output}{part}", xlabel="share of the variance")
        axes.set(xlim=(0, 1.15 * total.max()), ylim=(len(shown) - 0.4, -0.6))
        axes.legend(loc="best")
        return figure

    return draw
