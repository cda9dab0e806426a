"""Error against CPU time for hpcms and a peer, as a table and as a picture."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT = "default"

Run = dict[str, float]  # a job's result, with its "seconds", "GB" and "error"
Runs = dict[str, Run]  # under the names of their settings


class Panel(NamedTuple):
    """Both programs' runs on one problem. An absent peer has none."""

    title: str
    ours: Runs
    peer_name: str
    peer: Runs


def fastest_within(runs: Runs, error: float) -> str | None:
    """Name the fastest run that errs no more. Nothing is interpolated between runs."""
    accurate = (name for name, run in runs.items() if run["error"] <= error)
    return min(accurate, key=lambda name: runs[name]["seconds"], default=None)


def most_accurate(runs: Runs) -> str:
    return min(runs, key=lambda name: runs[name]["error"])


def closest_rival(runs: Runs, error: float) -> str:
    """Name the fastest run that errs no more, or else the most accurate."""
    return fastest_within(runs, error) or most_accurate(runs)


def pareto_front(runs: Runs) -> list[Run]:
    front: list[Run] = []
    for run in sorted(runs.values(), key=lambda run: run["seconds"]):
        if not front or run["error"] < front[-1]["error"]:
            front.append(run)
    return front


def print_table(panel: Panel) -> None:
    """At each run's error, compare the fastest run of each program that is as accurate."""
    rows = {
        f"{program}, {setting}": run
        for program, runs in (("hpcms", panel.ours), (panel.peer_name, panel.peer))
        for setting, run in runs.items()
    }
    width = max(map(len, [panel.title, *rows]))
    heading = "  to reach this error, hpcms" if panel.peer else ""
    print(f"\n{panel.title:{width}}{'error':>10}{'CPU s':>8}{'GB':>6}{heading}")
    for name, run in rows.items():
        figures = f"{run['error']:10.2e}{run['seconds']:8.2f}{run['GB']:6.2f}"
        outcome = f"  {verdict(panel, run['error'])}" if panel.peer else ""
        print(f"{name:{width}}{figures}{outcome}", flush=True)


def verdict(panel: Panel, error: float) -> str:
    """Where only one program reaches the error, its time is set against the other's best try."""
    ours, peer = (runs[closest_rival(runs, error)] for runs in (panel.ours, panel.peer))
    speed, memory = peer["seconds"] / ours["seconds"], ours["GB"] / peer["GB"]
    if not ours["error"] <= error:
        return f"LOSES: its least error is {ours['error'] / error:.3g} times this"
    ratios = f"{speed:.3g} times as fast, in {memory:.2f} of the memory"
    if not peer["error"] <= error:
        return f"is alone: {ratios}, beside {peer['error'] / error:.3g} times this error"
    return f"{'wins' if speed >= 1 else 'LOSES'}: {ratios}"


def draw(panels: list[Panel], path: Path) -> None:
    # Imported late: a job's peak memory starts from that of the process that launches it.
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.3 * columns, 3.2 * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number, xscale="log", yscale="log")
        _draw_curve(axes, "hpcms", panel.ours, "C0", "o", side=-1)
        _draw_curve(axes, panel.peer_name, panel.peer, "C1", "s", side=1)
        times, errors = _coordinates([*panel.ours.values(), *panel.peer.values()])
        axes.set(xlim=(min(times) / 4, max(times) * 4), ylim=(min(errors) / 5, max(errors) * 5))
        axes.set(xlabel="CPU seconds on one core", ylabel="relative error")
        axes.set_title(panel.title, fontsize="medium")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _draw_curve(
    axes: "Axes", program: str, runs: Runs, colour: str, marker: str, side: int
) -> None:
    """The line joins the Pareto front. The other runs are hollow, and the default is labelled."""
    if not runs:
        return
    style = {"color": colour, "marker": marker}
    axes.plot(*_coordinates(runs.values()), linestyle="", fillstyle="none", **style)
    axes.plot(*_coordinates(pareto_front(runs)), label=program, **style)
    if run := runs.get(DEFAULT):
        place = run["seconds"], run["error"]
        label = {"color": colour, "ha": "left" if side > 0 else "right", "fontsize": "small"}
        axes.annotate(DEFAULT, place, (5 * side, 8 * side - 3), textcoords="offset points", **label)


def _coordinates(runs: Iterable[Run]) -> tuple[list[float], list[float]]:
    return [run["seconds"] for run in runs], [run["error"] for run in runs]
