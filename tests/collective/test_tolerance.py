"""A fit works only where, and as far as, its tolerance asks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SELF, franke, mine, square_grid, uneven, uniform

from hpcms import MultiscaleInterpolator, Wendland


def size_of(model):
    return sum(level["points"] for level in model.report_["levels"])


def misfits(model, points, values):
    """The root mean square and the largest, in half the values' range."""
    errors = (model.predict(points) - values) / (np.ptp(values) / 2)
    return np.sqrt(np.mean(errors**2)), np.abs(errors).max()


@pytest.mark.parametrize("kernel", [None, Wendland(1)], ids=["default", "kernels alone"])
def test_a_looser_tolerance_gives_a_smaller_model(kernel):
    points, queries = uniform(30_000), uniform(2000, seed=1)
    sizes = []
    for tolerance in 1e-2, 1e-4, 1e-8:
        model = MultiscaleInterpolator(kernel, tolerance=tolerance)
        model.fit(uneven(points), uneven(franke(points)))
        rms, largest = misfits(model, points, franke(points))
        assert rms < 1.5 * tolerance
        assert largest < 50 * tolerance
        assert misfits(model, queries, franke(queries))[0] < max(3 * tolerance, 3e-5)
        sizes.append(size_of(model))
    assert 3 * sizes[0] < sizes[1] < sizes[2] / 3


@pytest.mark.filterwarnings("ignore:.*no better than the mean", "ignore::hpcms.DataWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_grid", [False, True])
@pytest.mark.parametrize("k", [0, 1])
def test_levels_live_only_around_a_few_outliers(k, is_grid, seed):
    points = square_grid(8) if is_grid else uniform(60_000, seed=seed)
    values = np.zeros(len(points))
    values[np.random.default_rng(seed).integers(len(points), size=2)] = 1, -1
    settings = {"kernel": Wendland(k), "trend": None, "tolerance": 1e-5}
    model = MultiscaleInterpolator(**settings).fit(mine(points), mine(values))
    alone = MultiscaleInterpolator(**settings, comm=SELF).fit(points, values)
    assert size_of(model) < len(points) / 2
    assert misfits(model, points, values)[1] < 30e-5
    assert_allclose(model.predict(points + 0.003), alone.predict(points + 0.003), atol=1e-4)
