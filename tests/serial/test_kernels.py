import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve
from support import uniform

from hpcms import Gaussian, Matern, Wendland

R = np.r_[np.geomspace(1e-9, 1, 300), np.linspace(1, 30, 300)]


def test_wendland_functions_are_the_published_ones():
    r = np.minimum(R / 2, 1)
    published = [
        (1 - r) ** 2,
        (1 - r) ** 4 * (4 * r + 1),
        (1 - r) ** 6 * (35 * r**2 + 18 * r + 3) / 3,
        (1 - r) ** 8 * (32 * r**3 + 25 * r**2 + 8 * r + 1),
    ]
    assert_allclose([Wendland(k, 2.0)(R) for k in range(4)], published, atol=1e-14)
    assert_allclose(Wendland(1, 2.0)(R, dim=5), (1 - r) ** 5 * (5 * r + 1), atol=1e-14)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 17 / 16, 1.5, 2.5, 3.0, 7.5, 9.9, 12.5, 25.0])
def test_matern_matches_bessel_functions(nu):
    x = np.sqrt(2 * nu) * R / 0.7
    expected = np.exp((1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(x) + np.log(kve(nu, x)) - x)
    assert_allclose(Matern(nu, 0.7)(R), expected, atol=1e-12)
    assert Matern(nu)(0.0) == 1


def test_gaussian_is_the_limit_of_matern():
    assert_allclose(Gaussian(2.0)(R), np.exp(-(R**2) / 8), rtol=1e-13)
    assert_allclose(Matern(1e6, 2.0)(R), Gaussian(2.0)(R), atol=1e-6)


@pytest.mark.parametrize("dim", [1, 3, 4, 9])
@pytest.mark.parametrize("k", range(4))
def test_wendland_is_positive_definite_in_any_dimension(k, dim):
    points = uniform(30 * dim, dim)
    assert np.linalg.eigvalsh(Wendland(k, 0.3 * dim)(cdist(points, points), dim)).min() > -1e-13


@pytest.mark.parametrize(
    "make",
    [lambda: Wendland(4), lambda: Matern(0), lambda: Matern(np.inf), lambda: Gaussian(-1)],
)
def test_bad_parameters_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
