"""The exceptions and warnings of hpcms. Bad input raises a plain `ValueError`."""

import inspect
import warnings


class ConvergenceError(RuntimeError):
    """A linear solve broke down or did not converge within its iteration limit.

    The usual cause is a kernel matrix that is numerically singular. A shorter length scale, a less
    smooth kernel or a nugget (the `smoothing` argument) improves its condition number. A collective
    call raises this error on every rank.

    Examples
    --------
    A Gaussian that is much wider than the spacing of the points cannot interpolate them.

    >>> import numpy as np
    >>> import hpcms
    >>> x = np.linspace(0, 1, 50)
    >>> try:
    ...     hpcms.KernelInterpolator(hpcms.Gaussian(1.0)).fit(x, np.sin(20 * x))
    ... except hpcms.ConvergenceError:
    ...     print("the kernel matrix is too ill-conditioned")
    the kernel matrix is too ill-conditioned
    """


class DataWarning(UserWarning):
    """The input data were changed or look suspicious, and the computation went on.

    For example, repeated sites were merged, a column has no known value, the coordinates look like
    longitude and latitude, or the data are strongly anisotropic. To stop at such a warning, call
    ``warnings.simplefilter("error", hpcms.DataWarning)``.

    Examples
    --------
    The site 1 occurs twice, so the fit warns and interpolates the mean of its two values.

    >>> import warnings
    >>> import hpcms
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", hpcms.DataWarning)
    ...     model = hpcms.MultiscaleInterpolator().fit([0, 1, 1, 2], [0, 1, 3, 4])
    >>> caught[0].category.__name__
    'DataWarning'
    >>> model.predict([1.0]).round(6)
    array([2.])
    """


class FitWarning(UserWarning):
    """The computation finished, but its result is less accurate than was asked, or may mislead.

    For example, a fit misses its data or predicts no better than their mean, a prediction lies far
    outside the range of the data, or a compressed matrix misses its accuracy. To stop at such a
    warning, call ``warnings.simplefilter("error", hpcms.FitWarning)``.

    Examples
    --------
    An interpolant of pure noise predicts no better than the mean.

    >>> import warnings
    >>> import numpy as np
    >>> import hpcms
    >>> noise = np.random.default_rng(0).normal(size=200)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", hpcms.FitWarning)
    ...     model = hpcms.MultiscaleInterpolator().fit(hpcms.halton(200), noise)
    >>> caught[0].category.__name__
    'FitWarning'
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that is attributed to the nearest calling line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
