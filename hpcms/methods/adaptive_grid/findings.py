"""The report of an adaptive grid, and the warnings that follow from it."""

from collections import Counter
from typing import Any

import numpy as np

from ...arrays import Indices
from ...errors import DataWarning, FitWarning, warn
from ...inputs import first_few
from ..report import listed
from .checks import ROUNDING
from .files import METHOD
from .regression import Regression
from .runs import Kind, Runs, State
from .verdict import Verdict

_MANY_FAILURES = 0.1  # of the runs: more than chance would explain
_BLURRED = 0.1  # of the standard deviation: such an error shows in the variance


def report_of(runs: Runs, verdict: Verdict | None) -> dict[str, Any]:
    counts = np.bincount(runs.states, minlength=len(State)).tolist()
    report: dict[str, Any] = {
        "method": METHOD,
        "runs": counts[State.DONE] + counts[State.FAILED],
        "points": counts[State.DONE],
        "failed": counts[State.FAILED],
        "pending": counts[State.ASKED],
        "checks": len(runs.done(Kind.CHECK)),
        "failures": dict(Counter(runs.reasons.values()).most_common(5)),
        "estimated_error": verdict and verdict.error,
    }
    if verdict:
        recipe, errors = verdict.recipe, verdict.errors
        report |= {
            "estimated_errors": None if errors is None else errors.tolist(),
            "converges": verdict.converges,
            "convergence": [list(entry) for entry in verdict.history],
            "fitted_by": "least squares" if isinstance(recipe, Regression) else "interpolation",
            "terms": recipe.size,
            **recipe.described(runs),
        }
    return report


def failure_message(runs: Runs, streak: Indices) -> str:
    """Explain why a fit has stopped at the failed runs `streak`."""
    which = "its last" if State.DONE in runs.states else "all"
    point = first_few(runs.points(streak[:1])[0].tolist(), "{:.6g}".format)
    return (
        f"the simulator has failed in {which} {len(streak):,} runs, which another fit would make "
        f"again. The first, at ({point}): {runs.reasons[int(streak[0])]}"
    )


def warn_of_failures(report: dict[str, Any]) -> None:
    if failed := report["failed"]:
        reason, count = next(iter(report["failures"].items()))
        caution = (
            ". Where the simulator cannot work, the surrogate and its moments are guesses, and "
            "narrower bounds would make it much more accurate"
        )
        warn(
            f"{failed:,} of {report['runs']:,} runs failed and were worked around; for {count:,} "
            f"of them: {reason}" + caution * (failed > _MANY_FAILURES * report["runs"]),
            DataWarning,
        )


def warn_of_error(
    verdict: Verdict, tolerance: float | None, labels: list[str], statistics: list[list[Any]]
) -> None:
    """Warn of a surrogate that should not be trusted as it is. See `Surrogate.statistics`."""
    if verdict.errors is None or (error := verdict.error) is None:
        warn("the surrogate's error is unknown: no check run gave a value but zero", FitWarning)
        return
    if not verdict.counts.all():
        names = listed(labels, np.flatnonzero(~verdict.counts))
        warn(f"{names} looks like round-off, and did not steer the grid", DataWarning)
    worst = labels[int(np.argmax(verdict.errors * verdict.counts))]
    size = f"{error:.2g}" + f" for {worst}" * (len(verdict.errors) > 1)
    means, deviations = np.array([row[:2] for row in statistics]).T
    absolute = verdict.errors * np.hypot(means, deviations) * verdict.counts
    is_blurred = (absolute > _BLURRED * deviations) & (verdict.errors > ROUNDING)
    if tolerance and error <= tolerance:
        message = (
            "the tolerance is relative to the values, and allows an error that is large beside "
            "their spread. For the variance and the Sobol indices, lower it or subtract an offset"
        ) * bool(is_blurred.any())
    elif verdict.converges is False or error > 0.5:
        message = (
            f"the surrogate does not converge: its estimated error is {size}. The function may be "
            "noisy, have a jump or a kink, vary too fast for the budget, or have changed between "
            "launches"
        )
    elif tolerance:
        message = f"the estimated error {size} is above the tolerance {tolerance:g}"
    else:
        message = (
            "the grid's interpolant does not converge, as for noise, a jump or a kink. The "
            f"surrogate is a least-squares fit, with an estimated error of {size}"
        ) * isinstance(verdict.recipe, Regression)
    if message:
        warn(message, FitWarning)
