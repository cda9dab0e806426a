"""The lines of a fit's log, and its tables of levels and phases."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from time import monotonic
from typing import Any

from ..inputs import first_few
from ..parallel import Comm

Log = Callable[[str], None]

PACE_SECONDS = 10.0  # often enough to show life, and seldom enough for a job's log file

# Key in a level's report: heading, width, format.
_COLUMNS = {
    "level": ("level", 5, "d"),
    "points": ("points", 13, ",d"),
    "length_scale": ("scale", 9, ".3g"),
    "fill_distance": ("fill", 9, ".3g"),
    "separation_radius": ("separation", 10, ".3g"),
    "entries_per_row": ("entries/row", 11, ".1f"),
    "compression_error": ("compression", 11, ".1e"),
    "iterations": ("iterations", 10, "d"),
    "residual": ("residual", 9, ".2e"),
    "seconds": ("time/s", 7, ".2f"),
}

OPENINGS = {
    "patches": "level 1 has polynomial patches, and any others have the kernel",
    "wide": "level 1 is dense, and as wide as the data",
}
LEVEL_HEADING = " ".join(heading.rjust(width) for heading, width, _ in _COLUMNS.values())


def level_line(level: Mapping[str, Any]) -> str:
    return " ".join(
        ("-" if level.get(key) is None else format(level[key], style)).rjust(width)
        for key, (_, width, style) in _COLUMNS.items()
    )


def level_table(levels: Iterable[Mapping[str, Any]]) -> list[str]:
    return [LEVEL_HEADING, *map(level_line, levels)]


def phase_table(phases: Iterable[Mapping[str, Any]]) -> list[str]:
    return ["phase          time/s  imbalance  peak/MB  sent/MB"] + [
        f"{phase['phase']:12} {phase['seconds']:8.2f} {phase['imbalance']:10.2f} "
        f"{phase['peak_memory'] / 1e6:8.0f} {phase['bytes_sent'] / 1e6:8.2f}"
        for phase in phases
    ]


def kernel_line(description: Mapping[str, Any]) -> str:
    """Write a kernel as in Python, such as Wendland(k=1)."""
    if "share" in description:
        first, second = (kernel_line(description[name]) for name in ("first", "second"))
        return f"NestedMatern({first}, {second}, share={description['share']:g})"
    parameters = (f"{name}={value:g}" for name, value in description.items() if name != "family")
    return f"{description['family'].title()}({', '.join(parameters)})"


def first_lines(
    sites: int, kernel: Mapping[str, Any], smoothing: float, opening: str | None = None
) -> str:
    settings = f"kernel {kernel_line(kernel)}, smoothing {smoothing:g}"
    if opening:
        settings = f"{OPENINGS[opening]}; {settings}"
    return f"{sites:,} sites; {settings}\n{LEVEL_HEADING}"


def covariance_lines(report: Mapping[str, Any], labels: Sequence[str]) -> list[str]:
    """Describe the Gaussian process of a group, if it has one, given all columns' labels."""
    if not (covariance := report.get("covariance")):
        return []
    names = [labels[column] for column in report.get("columns", range(len(labels)))]

    def by_column(texts: Iterable[str]) -> str:
        pairs = zip(texts, names, strict=True)
        return first_few([text + f" for {name}" * (len(names) > 1) for text, name in pairs])

    lines = [f"{key:13}{by_column(map(_figure, covariance[key]))}" for key in ("sill", "nugget")]
    for part in covariance["structures"]:
        lines.append(
            f"range        {part['range']:.4g} (practical range {part['practical_range']:.3g})"
            + (f", smoothness {part['smoothness']:g}" if part["smoothness"] else "")
            + f", {100 * part['share']:.3g} % of the sill" * (part["share"] < 1)
        )
    for effect in report.get("covariates", ()):
        pairs = zip(effect["coefficient"], effect["standard_error"], strict=True)
        figures = by_column(f"{_figure(value)} ± {_figure(error, 2)}" for value, error in pairs)
        lines.append(f"covariate    {effect['name']}: {figures}")
    if covariance["undetermined"]:
        lines.append(f"undetermined {', '.join(covariance['undetermined'])}")
    return lines


def _figure(number: float | None, digits: int = 4) -> str:
    return "unknown" if number is None else f"{number:.{digits}g}"


def estimate_line(report: Mapping[str, Any]) -> str | None:
    """Put the fit's estimate of its error in words, if it has one."""
    if (share := report.get("estimated_error")) is None:
        return None
    errors = [error for error in report.get("estimated_rmse", []) if error is not None]
    sizes = first_few(errors, "{:.2g}".format)
    size = f", an RMSE of {sizes}" * bool(errors) + " by column" * (len(errors) > 1)
    of = "spread" if report.get("manifold") else "root mean square"
    return f"estimated error: {share:.2g} of the values' {of}{size}"


def listed(labels: Sequence[str], columns: Iterable[int]) -> str:
    """List the labels of some columns, or the first few of them."""
    return first_few([labels[column] for column in columns])


def silent(line: str) -> None:
    """Discard the line, as a fit does that is not verbose."""


def log_for(comm: Comm, verbose: bool) -> Log:
    """Return a log that writes to standard error from one rank, or a silent one."""
    if verbose and comm.rank == 0:
        return lambda line: print(line, file=sys.stderr, flush=True)
    return silent


def paced(log: Log) -> Log:
    """Return a log that passes on a line only now and then."""
    last = monotonic()

    def now_and_then(line: str) -> None:
        nonlocal last
        if monotonic() - last > PACE_SECONDS:
            last = monotonic()
            log(line)

    return now_and_then
