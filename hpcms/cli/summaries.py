"""The lines in which the commands sum up a report's validation and covariance."""

from typing import Any

from ..methods.report import covariance_lines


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


def covariance_summary(report: dict[str, Any], labels: list[str]) -> list[str]:
    """Describe the covariance of each group of columns that has one."""
    groups = report.get("groups", [report])
    return [line for group in groups for line in covariance_lines(group, labels)]
