"""The lines in which the commands sum up a report's validation and covariance."""

from math import atan2, degrees
from typing import Any

from ..methods.layout import Layout
from ..methods.report import covariance_lines, listed


def validation_lines(report: dict[str, Any]) -> list[str]:
    return [
        _validation_line(name, errors)
        for key, name in (("holdout", "hold-out"), ("leave_one_out", "leave-one-out"))
        if (errors := report.get(key))
    ]


def _validation_line(name: str, errors: dict[str, Any]) -> str:
    line = f"{name} error on {errors['rows']:,} rows"
    if sides := errors.get("blocks"):
        shown = sides[:1] if len(set(sides)) == 1 else sides
        line += f" in blocks of {'/'.join(f'{side:.6g}' for side in shown)}"
    line += (
        f": RMSE {errors['rmse']:.4g}, mean absolute {errors['mean_absolute']:.4g}, "
        f"largest {errors['largest']:.4g}"
    )
    if errors.get("crps") is not None:
        line += (
            f"; CRPS {errors['crps']:.4g}, 95 % intervals cover {100 * errors['coverage']:.1f} %"
        )
    return line


def covariance_summary(report: dict[str, Any], layout: Layout) -> list[str]:
    """Describe the covariance of each group of columns, and the axes that its ranges refer to."""
    lines, labels = [], layout.value_labels
    for group in report.get("groups", [report]):
        if (own := covariance_lines(group, labels)) and group is not report:
            lines.append(f"group        {listed(labels, group['columns'])}")
        lines += own
    return (
        lines + axis_lines(layout)
        if lines and layout.embedding.inverse_metric is not None
        else lines
    )


def axis_lines(layout: Layout) -> list[str]:
    """Describe the principal axes of the anisotropy; in a plane, also as --azimuth takes them."""
    found, lines = layout.embedding.principal_axes(), []
    for length, direction in zip(found["lengths"], found["directions"], strict=True):
        along = ", ".join(f"{entry:.4g}" for entry in direction)
        lines.append(f"axis         length {length:.4g} along ({along})")
        if layout.dim == 2:
            east, north = (direction[axis] for axis in layout.axes.map_order)
            lines[-1] += f", azimuth {round(degrees(atan2(east, north)), 1) % 180:g}"
    return lines
