"""What hpcms raises and warns of, beyond the `ValueError` for bad input."""


class ConvergenceError(RuntimeError):
    """A linear solve broke down or ran out of iterations."""


class DataWarning(UserWarning):
    """The data were changed or look suspicious, and the fit went on."""


class FitWarning(UserWarning):
    """The fit ended, but is less accurate than was asked."""
