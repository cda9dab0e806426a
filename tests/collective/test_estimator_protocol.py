"""What the estimators share: grids, scores, bounds, and scikit-learn's protocol."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from sklearn.base import clone, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import SELF, WORLD, franke, gathered, mine, uniform, wave, write_table

import hpcms

POINTS, QUERIES = uniform(300) * [2, 1], uniform(90, seed=1) * [2, 1]
ESTIMATORS = {
    "multiscale": lambda **given: hpcms.MultiscaleInterpolator(rescale=(1, 1), **given),
    "kernel": lambda **given: hpcms.KernelInterpolator(hpcms.Matern(1.5, 0.3), **given),
    "quasi": lambda **given: hpcms.QuasiInterpolator(degree=2, **given),
}


@pytest.fixture(params=ESTIMATORS)
def make(request):
    return ESTIMATORS[request.param]


def two_fields(points):
    return np.c_[wave(points), 1e3 * franke(points / [2, 1])]


def test_a_grid_holds_the_predictions(make):
    model = make().fit(mine(POINTS), mine(two_fields(POINTS)))
    grid = model.grid((9, 4), region=(-0.5, 1.5, 0, 1), mask=0.2)
    nodes = np.stack(np.meshgrid(np.linspace(-0.5, 1.5, 9), np.linspace(0, 1, 4)), -1).reshape(
        -1, 2
    )
    expected = np.where(KDTree(POINTS).query(nodes)[0][:, None] > 0.2, np.nan, model.predict(nodes))
    assert (grid.value_2.dims, grid.value_2.shape) == (("y", "x"), (4, 9))
    assert_allclose(np.reshape([grid.value_1, grid.value_2], (2, -1)).T, expected, atol=1e-9)
    usual = model.grid()
    assert 300 <= usual.value_1.size <= 400
    for arguments, message in [
        ({"shape": 5, "spacing": 1}, "not both"),
        ({"shape": (2, 2.5)}, "whole number"),
        ({"spacing": -1}, "positive"),
        ({"region": (1, 0, 0, 1)}, "region goes backwards"),
        ({"mask": True, "shape": 10**6}, "GB on a rank"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.grid(**arguments)


def test_the_score_is_scikit_learns(make, share):
    model = make().fit(mine(POINTS), mine(two_fields(POINTS)))
    truth = two_fields(QUERIES) + np.random.default_rng(0).normal(size=(90, 2)) * [0.1, 50]
    predicted = gathered(model.predict(mine(QUERIES)))
    assert model.score(share(QUERIES), share(truth)) == pytest.approx(r2_score(truth, predicted))
    truth[:30, 0] = np.nan
    expected = r2_score(truth[30:, 0], predicted[30:, 0]) + r2_score(truth[:, 1], predicted[:, 1])
    assert model.score(share(QUERIES), share(truth)) == pytest.approx(expected / 2)
    with pytest.raises(ValueError, match="nothing to score"):
        model.score(share(QUERIES), share(truth * np.nan))


def test_the_score_of_rotations_about_one_axis_is_that_of_their_angles(share):
    def turns(points):
        return Rotation.from_euler("z", 0.5 * wave(points)[:, None]).as_matrix()

    model = hpcms.QuasiInterpolator(manifold="rotations").fit(mine(POINTS), mine(turns(POINTS)))
    angles = Rotation.from_matrix(gathered(model.predict(mine(QUERIES)))).as_rotvec()[:, 2]
    missed = 1 - r2_score(0.5 * wave(QUERIES), angles)
    assert 1 - model.score(share(QUERIES), share(turns(QUERIES))) == pytest.approx(missed, rel=0.1)


def test_a_sparse_grid_has_a_grid_and_a_score():
    model = hpcms.SparseGridInterpolator([hpcms.Factor.dyadic(hpcms.Matern(2.5))] * 2, 5).fit(wave)
    points = uniform(40)
    expected = r2_score(wave(points), gathered(model.predict(mine(points))))
    assert model.score(mine(points), mine(wave(points))) == pytest.approx(expected)
    assert model.grid(3, region=(0, 1, 0, 1)).value[1, 1] == pytest.approx(
        wave(np.full((1, 2), 0.5))[0]
    )


def test_bounds_clip_values_and_flatten_gradients(make, folder):
    rain = np.clip(wave(POINTS), 0, 0.8)
    free = make().fit(mine(POINTS), mine(rain))
    make(bounds=(0, 0.8)).fit(mine(POINTS), mine(rain)).save(folder / "m.h5")
    bounded, values = hpcms.load(folder / "m.h5"), free.predict(QUERIES)
    is_clipped = (values < 0) | (values > 0.8)
    assert (values < -1e-5).any()
    assert_allclose(bounded.predict(QUERIES), values.clip(0, 0.8), atol=1e-12)
    assert_allclose(
        bounded.gradient(QUERIES), free.gradient(QUERIES) * ~is_clipped[:, None], atol=1e-9
    )
    with pytest.raises(ValueError, match=r"beyond the bounds 0\.1 and inf"):
        make(bounds=(0.1, None)).fit(mine(POINTS), mine(rain))
    for bounds in (1, 0), 0, "01", (0, np.nan):
        with pytest.raises(ValueError, match="bounds must be"):
            make(bounds=bounds)


def test_bounds_on_the_command_line(cli, folder):
    data = write_table(folder / "a.csv", np.c_[POINTS, wave(POINTS).clip(0)])
    cli("fit", data, "--bounds", "0/inf", "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--grid", 40, "-o", folder / "out.npy")
    assert np.load(folder / "out.npy").min() == 0


@pytest.mark.parametrize("comm", [None, SELF], ids=["world", "self"])
@pytest.mark.filterwarnings("ignore:scikit-learn sees only this rank")
def test_a_clone_has_the_settings_and_no_fit(make, comm):
    model = make(bounds=[-2, 2], comm=comm).fit(mine(POINTS), mine(wave(POINTS)))
    other = clone(model)
    assert (repr(other), other.comm, is_regressor(other)) == (repr(model), comm or WORLD, True)
    assert not hasattr(other, "report_")
    assert other.set_params(bounds=None).get_params()["bounds"] is None
    with pytest.raises(ValueError, match="no setting 'depth'"):
        other.set_params(depth=3)
    assert repr(clone(pickle.loads(pickle.dumps(other)))) == repr(other)


def test_old_releases_of_scikit_learn_get_their_own_objects_back(make):
    given = copy.deepcopy(make(bounds=(0, 1)).get_params())
    returned = type(make())(**given).get_params()
    assert [name for name in given if returned[name] is not given[name]] == []


def test_cross_validation_and_tuning(make):
    values, folds = wave(POINTS), list(KFold(3).split(POINTS))
    by_hand = [
        r2_score(values[b], make(comm=SELF).fit(POINTS[a], values[a]).predict(POINTS[b]))
        for a, b in folds
    ]
    assert_allclose(cross_val_score(make(comm=SELF), POINTS, values, cv=folds), by_hand)
    pipeline = make_pipeline(StandardScaler(), make(comm=SELF))
    name = f"{pipeline.steps[1][0]}__bounds"
    search = GridSearchCV(pipeline, {name: [None, (-1, 1)]}, cv=2, error_score="raise")
    assert_array_equal(search.fit(POINTS, values).predict(QUERIES).shape, [90])
    assert search.best_score_ > 0.9


@pytest.mark.skipif(WORLD.size == 1, reason="one rank has all rows")
def test_a_pipeline_over_several_ranks_gets_a_warning(make):
    with pytest.warns(UserWarning, match="COMM_SELF"):
        make_pipeline(StandardScaler(), make()).fit(mine(POINTS), mine(wave(POINTS))).predict(
            POINTS
        )
