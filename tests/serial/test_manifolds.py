import numpy as np
import pytest
from fields import FIELDS, distances, karcher_mean
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import uniform

import hpcms
from hpcms.manifolds import SPD, Rotations, Sphere

MANIFOLDS = {"rotations": Rotations(), "spd": SPD(), "sphere": Sphere()}


def as_points(name, values):
    return (
        Rotation.from_matrix(values).as_quat()
        if name == "rotations"
        else values.reshape(len(values), -1)
    )


@pytest.fixture(params=FIELDS)
def name(request):
    return request.param


def test_log_undoes_exp_and_measures_the_distance(name):
    manifold, values = MANIFOLDS[name], FIELDS[name](uniform(80))
    a, b = np.split(as_points(name, values), 2)
    lengths, tangents = distances(name, *np.split(values, 2)), manifold.log(a, b)
    assert_allclose(manifold.distance(a, b), lengths, atol=1e-12)
    assert_allclose(manifold.distance(manifold.exp(a, tangents), b), 0, atol=1e-12)
    assert_allclose(manifold.distance(manifold.exp(a, tangents / 4), b), 0.75 * lengths, atol=1e-12)


def test_transport_equals_a_ladder_of_reflections(name):
    """In a symmetric space, the reflection at the middle of a geodesic is minus the transport."""
    manifold = MANIFOLDS[name]
    a, b, c = np.split(as_points(name, FIELDS[name](uniform(60) / 3)), 3)
    middles = manifold.exp(a, manifold.log(a, b) / 2)
    expected = -manifold.log(b, manifold.exp(middles, -manifold.log(middles, c)))
    assert_allclose(manifold.transport(a, b, manifold.log(a, c)), expected, atol=1e-11)


@pytest.mark.parametrize("weights", [[1, 2, 3, 4, 5], [-1, 6, 3, 4, -0.5]])
def test_means(name, weights):
    manifold, values = MANIFOLDS[name], FIELDS[name](uniform(5) / 2)
    expected = karcher_mean(name, values, np.divide(weights, sum(weights)))
    found = manifold.mean(as_points(name, values), weights)
    assert manifold.distance(found[None], as_points(name, expected[None])) < 1e-9


def test_the_mean_of_tensors_of_very_different_shapes():
    small, turn = np.diag([1, 1e-6, 1e-3]), Rotation.from_rotvec([1, 2, 0]).as_matrix()
    pair = [turn @ small @ turn.T, turn @ np.linalg.inv(small) @ turn.T]
    assert_allclose(SPD().mean(np.reshape(pair, (2, 9))), np.eye(3).ravel(), atol=1e-8)


def test_a_mean_that_does_not_exist_is_reported():
    with pytest.warns(hpcms.FitWarning, match="did not converge"):
        Sphere().mean(np.eye(3), [20, -12, -7])


def test_opposite_directions_are_joined_by_some_geodesic():
    up = np.array([[0.0, 0.0, 1.0]])
    assert_allclose(Sphere().exp(up, Sphere().log(up, -up)), -up, atol=1e-15)


@pytest.mark.parametrize(
    "make", [lambda: Rotations("ZZX"), lambda: Rotations("xyzw", True), lambda: SPD("xx,xx,yy")]
)
def test_bad_forms(make):
    with pytest.raises(ValueError, match="form"):
        make()
