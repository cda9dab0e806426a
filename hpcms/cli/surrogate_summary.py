"""The lines that describe an adaptive sparse grid: its runs, moments and Sobol indices."""

from collections.abc import Iterator
from typing import Any

from ..methods.layout import Layout

_MOST_INPUTS = 12  # in a table of Sobol indices


def runs_line(report: dict[str, Any]) -> str:
    others = (f", {report[key]:,} {key}" for key in ("checks", "failed", "pending") if report[key])
    return f"{report['runs']:,} runs{''.join(others)}"


def distribution_lines(inputs: list[dict[str, Any]], names: list[str]) -> Iterator[str]:
    for name, each in zip(names, inputs, strict=True):
        if "name" in each:
            shapes = "".join(f"{shape:g}, " for shape in each["shapes"])
            law = "{name}({}loc={loc:g}, scale={scale:g})".format(shapes, **each)
            yield f"distribution {name}: {law}"


def summary_lines(
    report: dict[str, Any], statistics: list[list[Any]] | None, layout: Layout
) -> Iterator[str]:
    yield f"design       {runs_line(report)}"
    for reason, count in report["failures"].items():
        yield f"failed       {count:,} times: {reason}"
    if not statistics:
        return
    doubt = "; it does not converge" * (report["converges"] is False)
    yield f"surrogate    {report['terms']:,} terms, by {report['fitted_by']}{doubt}"
    is_field, names = len(statistics) < layout.columns, layout.coordinate_labels
    labels = ["the field, as root mean squares"] if is_field else layout.value_labels
    for label, (mean, deviation, *indices) in zip(labels, statistics, strict=True):
        yield f"output       {label}: mean {mean:.6g}, standard deviation {deviation:.6g}"
        if None in indices:
            continue
        rows = zip(indices[len(names) :], indices, names, report["bases"], strict=False)
        ranked = sorted(rows, key=lambda row: -row[0])
        yield "  first order   total  input"
        for total, first, name, basis in ranked[:_MOST_INPUTS]:
            yield f"  {first:11.4f} {total:7.4f}  {name} ({basis})"
        if rest := ranked[_MOST_INPUTS:]:
            yield f"  and {len(rest):,} more inputs, with totals up to {rest[0][0]:.4f}"
