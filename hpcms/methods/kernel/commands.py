"""What the command line and the plots need of a kriging model, beyond its public interface."""

import numpy as np

from ...arrays import Floats
from ...kernels import Kernel
from ..evaluation import Quantity
from ..expansion import Expansion
from ..inspection import restrict_to_group
from ..samples import Samples
from .interpolator import KernelInterpolator
from .process import Process


def covariance_of(model: KernelInterpolator, column: int) -> tuple[Kernel, float, float]:
    """Return a column's kernel, its sill, and its nugget at the weight 1. Collective."""
    own, index = restrict_to_group(model, column)
    uncertainty = model._uncertainty_of(own._fitted.groups[0])
    sill = (amplitude := float(uncertainty.amplitudes[index])) * amplitude
    return uncertainty.kernel, sill, sill * uncertainty.smoothing


def detrended_samples(model: KernelInterpolator, column: int) -> Samples:
    """Return a column's sites, with its values less the trend and the covariates. Collective."""
    own, index = restrict_to_group(model, column)
    samples, function = own._fitted.groups[0].samples, own._fitted.function
    assert isinstance(function, Expansion)
    values = samples.values - function.trend(samples.sites.points)
    if isinstance(function, Process) and samples.covariates is not None:
        values -= function.effect_of(samples.covariates)
    return samples.with_values(values[:, [index]])


def deviation_of(model: KernelInterpolator) -> Quantity:
    """Return the kriging standard deviation of the function."""
    return lambda points, covariates: model.standard_deviation(points, covariates=covariates)


def both_deviations_of(model: KernelInterpolator) -> Quantity:
    """Return the deviation of the function, and then that of a typical measurement. Collective.

    They differ only by the noise, so the costly part is computed once.
    """
    layout = model._fitted.layout
    noise = np.full(layout.columns, np.nan)  # a deviation, since a variance might overflow
    for group in model._fitted.groups:
        noise[group.columns] = model._uncertainty_of(group).typical_noise

    def both(points: Floats, covariates: Floats | None) -> Floats:
        own = model.standard_deviation(points, covariates=covariates).reshape(-1, layout.columns)
        return np.hstack([own, np.hypot(own, noise)])

    return both
