import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from fields import (
    FIELDS,
    distances,
    is_on,
    karcher_mean,
    rotation_field,
    shepard_weights,
    tensor_field,
)
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import SELF, WORLD, gathered, mine, uniform

import hpcms
from hpcms import QuasiInterpolator
from hpcms.manifolds import SPD, Manifold, Rotations

POINTS, QUERIES = uniform(400), 0.1 + 0.8 * uniform(25, seed=1)
TURN, OTHER_TURN = Rotation.random(2, random_state=0).as_matrix()
SHEAR = np.array([[2.0, 1.0, 0.0], [0.0, 0.5, -1.0], [1.0, 0.0, 3.0]])
ISOMETRIES = {
    "rotations": lambda values: TURN @ values @ OTHER_TURN,
    "spd": lambda values: SHEAR @ values @ SHEAR.T,
    "sphere": lambda values: values @ TURN,
}
each_manifold = pytest.mark.parametrize("name", FIELDS)


def fitted(manifold, values, points=POINTS, share=mine, **settings):
    return QuasiInterpolator(manifold=manifold, **settings).fit(share(points), share(values))


@each_manifold
def test_fields_are_followed_on_the_manifold_alike_on_all_ranks(name, share):
    values = FIELDS[name](POINTS)
    found = gathered(fitted(name, values, share=share).predict(share(QUERIES)))
    alone = QuasiInterpolator(manifold=name, comm=SELF).fit(POINTS, values)
    assert is_on(name, found)
    assert_allclose(found, alone.predict(QUERIES), atol=1e-8)
    assert distances(name, found, FIELDS[name](QUERIES)).max() < 0.03


@each_manifold
@pytest.mark.parametrize("settings", [{}, {"degree": 2}, {"mean": "exp-log"}], ids=str)
def test_isometries_commute_with_the_fit(name, settings):
    values, move = FIELDS[name](POINTS), ISOMETRIES[name]
    found = fitted(name, values, **settings).predict(QUERIES)
    assert_allclose(fitted(name, move(values), **settings).predict(QUERIES), move(found), atol=1e-7)
    assert distances(name, found, FIELDS[name](QUERIES)).max() < 0.03


@each_manifold
def test_degree_two_is_more_accurate(name):
    found = (fitted(name, FIELDS[name](POINTS), degree=n).predict(QUERIES) for n in (0, 2))
    shepard, quadratic = (distances(name, f, FIELDS[name](QUERIES)).mean() for f in found)
    assert quadratic < shepard / 2


@each_manifold
def test_one_level_gives_karcher_means(name):
    points, queries = POINTS[:60], QUERIES[:2]
    values = FIELDS[name](points)
    model = QuasiInterpolator(manifold=name).fit_levels([(mine(points), mine(values), 0.3)])
    expected = [karcher_mean(name, values, row) for row in shepard_weights(queries, points, 0.3)]
    assert_allclose(model.predict(queries), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("manifold", "write"),
    [
        ("rotations", Rotation.as_quat),
        (Rotations("wxyz"), lambda r: np.roll(r.as_quat(), 1, axis=1)),
        (Rotations("ZXZ", degrees=True), lambda r: r.as_euler("ZXZ", degrees=True)),
        (Rotations("xyz"), lambda r: r.as_euler("xyz")),
        ("rotations", lambda r: r.as_matrix().reshape(-1, 9)),
    ],
)
def test_the_forms_of_rotations(manifold, write):
    expected = write(
        Rotation.from_matrix(fitted("rotations", rotation_field(POINTS)).predict(QUERIES))
    )
    values = write(Rotation.from_matrix(rotation_field(POINTS)))
    if is_quaternion := values.shape[1] == 4:
        values[::3] *= -1
    found = fitted(manifold, values).predict(QUERIES)
    signs = np.sign((found * expected).sum(axis=1, keepdims=True)) if is_quaternion else 1
    assert_allclose(found, signs * expected, atol=1e-7)


def test_scipys_rotations_go_in_and_come_out():
    model = QuasiInterpolator().fit(
        mine(POINTS), Rotation.from_matrix(rotation_field(mine(POINTS)))
    )
    expected = fitted("rotations", rotation_field(POINTS)).predict(QUERIES)
    assert_allclose(model.predict(QUERIES).as_matrix(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("manifold", "entries"),
    [("spd", [0, 1, 2, 4, 5, 8]), (SPD("xx,yy,zz,xy,zx,yz"), [0, 4, 8, 1, 2, 5])],
)
def test_six_entries_of_tiny_tensors(manifold, entries):
    expected = fitted("spd", tensor_field(POINTS)).predict(QUERIES).reshape(-1, 9)[:, entries]
    model = fitted(manifold, 1e-9 * tensor_field(POINTS).reshape(-1, 9)[:, entries])
    assert_allclose(1e9 * model.predict(QUERIES), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("manifold", "field"),
    [
        *FIELDS.items(),
        *(
            (manifold, lambda x: Rotation.from_matrix(rotation_field(x)))
            for manifold in [None, *map(Rotations, ["matrix", "xyzw", "wxyz", "ZXZ"])]
        ),
        ("spd", lambda x: tensor_field(x).reshape(-1, 9)[:, [0, 1, 2, 4, 5, 8]]),
        (SPD("xx,yy,xy"), lambda x: tensor_field(x)[:, [0, 1, 0], [0, 1, 1]]),
    ],
)
def test_a_missing_query_gives_nan_in_every_form(manifold, field):
    model = QuasiInterpolator(manifold=manifold).fit(mine(POINTS), field(mine(POINTS)))

    def predict(x):
        found = model.predict(x)
        return found.as_quat() if isinstance(found, Rotation) else found

    expected, masked = predict(QUERIES), np.ma.array(QUERIES, copy=True)
    if WORLD.rank == 0:
        expected[3], masked[3, 1] = np.nan, np.ma.masked
    assert_allclose(predict(masked), expected, atol=1e-10)
    assert_allclose(predict(masked.filled(np.nan)), expected, atol=1e-10)
    assert np.isnan(predict([[np.nan, 0.5]])).all()


@pytest.mark.parametrize("side", [1, 2, 5])
def test_multiples_of_the_identity_follow_their_logarithms(side):
    logarithms = np.sin(4 * POINTS[:, 0]) + POINTS[:, 1]
    model = fitted("spd", np.exp(logarithms)[:, None, None] * np.eye(side))
    expected = np.exp(fitted(None, logarithms).predict(QUERIES))[:, None, None] * np.eye(side)
    assert_allclose(model.predict(QUERIES), expected, atol=1e-9)


def test_rotations_on_both_sides_of_half_a_turn():
    def field(points):
        return Rotation.from_rotvec((np.pi - 0.2 + 0.4 * points[:, :1]) * [0.6, 0, 0.8]).as_matrix()

    found = fitted("rotations", field(POINTS)).predict(QUERIES)
    assert distances("rotations", found, field(QUERIES)).max() < 2e-3


@pytest.mark.costly
def test_a_field_that_covers_all_rotations():
    def field(points):
        return Rotation.from_euler("ZXZ", np.pi * points * [2, 1, 2]).as_matrix()

    points, queries = uniform(8000, 3), 0.1 + 0.8 * uniform(500, 3, seed=1)
    found = fitted("rotations", field(points), points).predict(queries)
    assert is_on("rotations", found)
    assert distances("rotations", found, field(queries)).max() < 0.15


@pytest.mark.parametrize("angle", [1.0, 3.1])
@pytest.mark.filterwarnings("ignore:.*rescale='fit'")  # the boundary is straight
def test_a_grain_boundary_leaves_the_grains_whole(angle):
    def field(points):
        return TURN @ Rotation.from_rotvec(angle * (points[:, :1] > 0.5) * [0, 0, 1]).as_matrix()

    points = uniform(1500)
    found = fitted("rotations", field(points), points).predict(QUERIES)
    errors = distances("rotations", found, field(QUERIES))
    assert is_on("rotations", found)
    assert errors[np.abs(QUERIES[:, 0] - 0.5) > 0.1].max() < 0.03


@each_manifold
def test_rounded_values_are_projected_and_others_named(name):
    values = FIELDS[name](POINTS).round(3)
    model = fitted(name, values)
    assert is_on(name, model.predict(POINTS))
    values[-1] *= -1 if name != "sphere" else 1.1
    with pytest.raises(
        ValueError, match=f"row {len(np.array_split(values, WORLD.size)[-1]) - 1} .*is not"
    ):
        model.fit(mine(POINTS), mine(values))
    assert is_on(name, model.predict([[0.5, 0.5], [99.0, 0.0]]))


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("rotations", (3,), "Euler"),
        ("rotations", (5,), "9 or 4"),
        ("spd", (5,), "triangle"),
        ("sphere", (), "vector"),
    ],
)
def test_values_of_the_wrong_shape(name, shape, message):
    with pytest.raises(ValueError, match=message):
        fitted(name, np.ones((len(POINTS), *shape)))


def test_repeated_sites_are_merged_on_the_manifold():
    turns = Rotation.from_rotvec([[0, 0, 3.0], [0, 0, -3.0]]).as_matrix()
    with pytest.warns(hpcms.DataWarning, match="conflict at 1 site"):
        model = fitted("rotations", turns, np.zeros((2, 1)))
    assert_allclose(model.predict([[0.0]])[0], np.diag([-1, -1, 1]), atol=1e-12)


@pytest.mark.filterwarnings("ignore:the fit predicts no better")  # the values are random
def test_means_that_do_not_converge_are_reported():
    directions = np.random.default_rng(0).normal(size=(60, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    with pytest.warns(hpcms.FitWarning, match="did not converge"):
        model = fitted("sphere", directions, POINTS[:60], degree=3, multiscale=False)
    assert model.report_["levels"][0]["unconverged_means"] > 0


@dataclass(frozen=True)
class Phases(Manifold):
    period: float

    injectivity_radius = 0.5

    def exp(self, bases, tangents):
        return (bases + self.period * tangents) % self.period

    def log(self, bases, points):
        return ((points - bases) / self.period + 0.5) % 1 - 0.5

    def distance(self, a, b):
        return np.abs(self.log(a, b))[:, 0]

    def transport(self, starts, ends, tangents):
        return tangents


def test_a_manifold_of_the_users_equals_the_compiled_circle(folder, share):
    def on_circle(hours):
        return np.column_stack([np.cos(hours * np.pi / 12), np.sin(hours * np.pi / 12)])

    hours = (20 + 30 * POINTS[:, 0]) % 24
    fitted(Phases(24), hours, share=share).save(folder / "m.h5")
    expected = fitted("sphere", on_circle(hours)).predict(QUERIES)
    assert_allclose(on_circle(hpcms.load(folder / "m.h5").predict(QUERIES)), expected, atol=1e-8)


@pytest.mark.parametrize("name", [*FIELDS, None])
def test_models_are_stored(name, folder):
    model = fitted(name, FIELDS[name or "spd"](POINTS), degree=1, denoise=0.95)
    model.save(folder / "m.h5")
    alone = pickle.loads(pickle.dumps(hpcms.load(folder / "m.h5", comm=SELF)))
    assert_allclose(alone.predict(QUERIES), model.predict(QUERIES), atol=1e-9)
    assert (alone.report_, repr(alone)) == (model.report_, repr(model))
