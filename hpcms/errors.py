"""What hpcms raises and warns of, beyond the `ValueError` for bad input."""

import inspect
import warnings


class ConvergenceError(RuntimeError):
    """A linear solve broke down or ran out of iterations."""


class DataWarning(UserWarning):
    """The data were changed or look suspicious, and the fit went on."""


class FitWarning(UserWarning):
    """The fit ended, but is less accurate than was asked, or its answers may mislead."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line outside this package that has called it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
