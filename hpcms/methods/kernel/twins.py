"""Near-duplicate sites, or twins, which one wide kernel cannot interpolate. All is collective.

A twin makes the matrix singular if the other sites leave it no variance of its own. And if its
value is far from what they predict, a smooth kernel carries the steep slope between the two far
afield. Such a twin gets no kernel. A bump that reaches no other site takes up what is left there.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import Nesting
from ...geometry.footprints import EXCLUDED_KEY, nearest_earlier, ordering_keys
from ...kernels import Kernel, Matern, Wendland
from ...linalg.local import LocalFunctions
from ..solver.cost_model import DENSE_POINTS
from ..solver.length_scales import LengthScales
from ..solver.level_systems import SystemBuilder
from ..solver.residual_correction import ResidualCorrection
from .likelihood import NEIGHBOURS

_CONFLICT = 10.0  # standard deviations: beyond chance, also for heavy tails and a rough sill
_NO_SMOOTHING = 1e-6  # a larger one keeps twins apart, and is not meant to go through them
# The least conditional variances for a dense factorisation, and for an iteration. A kernel that the
# caller has given is taken at its word, as far as rounding allows.
_LEAST_IF_CHOSEN, _LEAST_IF_GIVEN = (1e-11, 1e-9), (1e-13, 1e-10)


def centre_rows(
    fit: ResidualCorrection, nesting: Nesting, kernel: Kernel, ridge: float, sills: Floats | None
) -> Indices:
    """Return the rows of all sites but the twins that would spoil the kernel's system.

    The fit must have no level yet, and `ridge` is a typical site's nugget. Values can conflict with
    the kernel only if the data have chosen it, and their `sills` are then given.
    """
    sites, values = fit.samples.sites, fit.residual
    if ridge > _NO_SMOOTHING or fit.settings.solver.method == "local":
        return np.arange(len(values))
    least = (_LEAST_IF_GIVEN if sills is None else _LEAST_IF_CHOSEN)[sites.size > DENSE_POINTS]
    # The exponential kernel does not overshoot, and covariates may differ between twins.
    is_rough = kernel == Matern(0.5, kernel.length_scale)
    if sills is None or is_rough or fit.samples.covariates is not None:
        sills = np.full(values.shape[1], np.inf)
    keys = ordering_keys(sites, nesting)
    for level in range(nesting.last_without_twins() + 1, len(nesting.sizes)):
        rows = np.flatnonzero(nesting.first_levels == level)
        footprints = nearest_earlier(sites, NEIGHBOURS, keys, rows)
        basis = LocalFunctions.solve(footprints, kernel, "newton", ridge, ridge)
        innovations = basis.combined(footprints.spread(values, rows))
        conflicts = (innovations**2 > _CONFLICT**2 * np.maximum(sills, 1e-20)).any(axis=1)
        keys[rows[conflicts | (basis.diagonal**-2 - basis.jitters < least)]] = EXCLUDED_KEY
    return np.flatnonzero(keys != EXCLUDED_KEY)


def add_twin_levels(fit: ResidualCorrection, nesting: Nesting) -> None:
    """Interpolate the twins that have no kernel, by levels as narrow as their distances."""
    samples, settings, first = fit.samples, fit.settings, nesting.last_without_twins() + 1
    sites = samples.sites
    scales = LengthScales(
        Wendland(0), 1.0, sites.partition.diameter, sites.size, nesting.spacings[first]
    )
    systems = SystemBuilder(settings.solver.with_defaults(), 0.0, max(first, fit.steps))
    fit.settings = replace(settings, solver=systems.solver)
    fit.solve(systems.nested(samples, nesting, scales, fit.unresolved))
    fit.settings = settings
