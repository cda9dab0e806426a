"""Near twins in a fit with one kernel. tests/families.py has them for every estimator."""

import numpy as np
import pytest
from families import rms, rough_field
from numpy.testing import assert_allclose
from support import franke, mine, uniform

import hpcms
from hpcms import KernelInterpolator, Matern, MultiscaleInterpolator

POINTS, QUERIES = uniform(300), 0.05 + 0.9 * uniform(500, seed=1)


@pytest.mark.parametrize("distance", [1e-14, 1e-9, 1e-6, 1e-4])
@pytest.mark.parametrize("make", [MultiscaleInterpolator, lambda: KernelInterpolator("auto")])
def test_twins_that_disagree_are_both_met_and_do_no_harm(make, distance):
    plain = make().fit(mine(POINTS), mine(franke(POINTS)))
    points = np.r_[POINTS, POINTS[:5] + distance]
    values = franke(points) + 1e-3 * (np.arange(305) >= 300)
    model = make().fit(mine(points), mine(values))
    assert_allclose(model.predict(points), values, atol=1e-6)
    errors = [rms(fit.predict(QUERIES) - franke(QUERIES)) for fit in (plain, model)]
    assert errors[1] < 3 * errors[0]


def test_a_given_kernel_copes_with_a_twin_and_keeps_its_uncertainty(share, folder):
    kernel, points = Matern(2.5, 0.3), np.r_[POINTS, POINTS[:1] + 1e-12]
    plain = KernelInterpolator(kernel, trend=None).fit(mine(POINTS), mine(franke(POINTS)))
    values = franke(points) + 1e-7 * (np.arange(301) == 300)
    for _ in range(2):
        model = KernelInterpolator(kernel, trend=None)
        model.fit(share(points), share(values), checkpoint=folder / "kept")
    assert model.report_["resumed_levels"] == len(model.report_["levels"]) > 1
    model.save(folder / "m.h5")
    stored = hpcms.load(folder / "m.h5")
    assert_allclose(stored.predict(QUERIES), plain.predict(QUERIES), atol=1e-6)
    assert_allclose(
        stored.standard_deviation(QUERIES), plain.standard_deviation(QUERIES), rtol=1e-3
    )
    residuals = stored.leave_one_out(points)
    assert_allclose(residuals[1:300], plain.leave_one_out(POINTS[1:]), atol=1e-5)
    assert np.abs(residuals[[0, 300]]).min() == pytest.approx(1e-7, rel=0.01)


@pytest.mark.parametrize("seed", [42, 76, 82])
def test_a_chosen_kernel_survives_its_truncation_among_dense_clusters(seed):
    """In these draws, cutting the kernel off at 1e-10 makes the matrix indefinite."""
    random = np.random.default_rng([5, seed])
    count = int(random.integers(200, 1500))
    points = random.random((count, 1))
    centres = random.random((5, 1))[random.integers(5, size=count)]
    is_drawn_in = random.random(count) < 0.5
    points[is_drawn_in] += 0.85 * (centres - points)[is_drawn_in]
    f, queries = rough_field(random, 1), np.linspace(0.05, 0.95, 200)[:, None]
    model = KernelInterpolator("auto").fit(mine(points), f(mine(points)))
    assert np.abs(model.predict(queries) - f(queries)).max() < 0.01 * f(queries).std()
