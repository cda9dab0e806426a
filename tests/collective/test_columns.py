"""Each column of the values has its own gaps and its own choices."""

import json
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import SELF, WORLD, franke, gathered, mine, once, uniform, wave, write_table

import hpcms
from hpcms import KernelInterpolator, Matern, MultiscaleInterpolator, QuasiInterpolator

POINTS, QUERIES = uniform(400), uniform(30, seed=1)
FULL = np.c_[franke(POINTS), wave(POINTS), 3 * franke(POINTS), POINTS.prod(axis=1)]
IS_GAP = (uniform(400, 3, seed=2) < 0.2)[:, [0, 1, 0, 2]]
GAPPED = np.where(IS_GAP, np.nan, FULL)
NOISE = np.random.default_rng(3).normal(size=400)
ESTIMATORS = {
    "multiscale": MultiscaleInterpolator,
    "kernel": partial(KernelInterpolator, Matern(1.5, 0.4)),
    "quasi": partial(QuasiInterpolator, degree=1),
}
each_estimator = pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)


def alone(make, column):
    known = ~IS_GAP[:, column]
    return make(comm=SELF).fit(POINTS[known], FULL[known, column])


@each_estimator
def test_each_column_gets_the_fit_that_it_gets_alone(make, share, folder):
    model = make().fit(share(POINTS), share(GAPPED))
    model.save(folder / "m.h5")
    stored = pickle.loads(pickle.dumps(hpcms.load(folder / "m.h5", comm=SELF)))
    singles = [alone(make, column) for column in range(4)]
    for joint in (model, stored):
        values, gradients = joint.predict(QUERIES), joint.gradient(QUERIES)
        for column, single in enumerate(singles):
            assert_allclose(values[:, column], single.predict(QUERIES), atol=1e-6)
            assert_allclose(gradients[:, column], single.gradient(QUERIES), atol=1e-4)
    report = model.report_
    assert json.loads(json.dumps(report, allow_nan=False)) == report == stored.report_
    assert [group["columns"] for group in report["groups"]] == [[0, 2], [1], [3]]
    assert (report["points"], report["missing_values"]) == ((~IS_GAP).any(1).sum(), IS_GAP.sum())
    expected = [single.report_["estimated_rmse"][0] for single in singles]
    assert_allclose(report["estimated_rmse"], expected, rtol=0.05)


def test_masks_and_data_frames_mark_gaps_as_nan_does():
    import pandas as pd

    expected = MultiscaleInterpolator().fit(mine(POINTS), mine(GAPPED)).predict(QUERIES)
    masked = mine(np.ma.array(np.where(IS_GAP, 9.97e36, FULL), mask=IS_GAP))
    for values in (masked, list(masked), pd.DataFrame(mine(GAPPED)).convert_dtypes()):
        found = MultiscaleInterpolator().fit(mine(POINTS), values).predict(QUERIES)
        assert_allclose(found, expected, atol=1e-12)


def test_a_row_with_a_masked_coordinate_is_left_out():
    points = np.ma.masked_equal(np.r_[POINTS, [[-9999, 0.5]]], -9999)
    model = MultiscaleInterpolator().fit(mine(points), mine(np.r_[FULL[:, 0], 100]))
    assert (model.report_["points"], model.report_["missing_values"]) == (400, 1)


@each_estimator
@pytest.mark.parametrize("lonlat", [False, True])
def test_a_missing_query_gives_nan(make, lonlat):
    model = make(lonlat=lonlat).fit(mine(POINTS), mine(FULL[:, :2]))
    queries = np.ma.array(QUERIES.copy())
    queries[3, 0], queries[8, 1] = np.nan, np.ma.masked
    is_missing = np.isin(np.arange(30), [3, 8])
    for ask in (model.predict, model.gradient, getattr(model, "standard_deviation", model.predict)):
        found = gathered(ask(mine(queries)))
        assert np.isnan(found[is_missing]).all()
        assert_allclose(found[~is_missing], ask(QUERIES)[~is_missing], atol=1e-9)
    assert np.isnan(model.predict([[np.nan, np.nan]])).all()


def test_a_value_on_a_manifold_is_missing_as_a_whole():
    quaternions = Rotation.from_rotvec(FULL[:, :3] / 3).as_quat()
    expected = QuasiInterpolator(manifold="rotations").fit(mine(POINTS[5:]), mine(quaternions[5:]))
    quaternions[:5, 2] = np.nan
    model = QuasiInterpolator(manifold="rotations").fit(mine(POINTS), mine(quaternions))
    assert_allclose(model.predict(QUERIES), expected.predict(QUERIES), atol=1e-12)
    assert np.isnan(model.predict([[np.nan, 0.5]])).all()
    quaternions[9] = 0
    with pytest.raises(ValueError, match=r"row 9 .*not a unit quaternion"):
        model.fit(mine(POINTS), mine(quaternions))


def test_a_column_without_any_value_gives_nan_and_a_warning(folder):
    values = np.c_[np.full(400, np.nan), FULL[:, 0]]
    with pytest.warns(hpcms.DataWarning, match="no value is known of value_1"):
        model = MultiscaleInterpolator().fit(mine(POINTS), mine(values))
    model.save(folder / "m.h5")
    assert_allclose(hpcms.load(folder / "m.h5").predict(POINTS), values, atol=1e-6)
    with pytest.raises(ValueError, match="all values are NaN or masked"):
        MultiscaleInterpolator().fit(mine(POINTS), mine(values[:, 0]))


def test_given_levels_may_have_gaps():
    def levels(values):
        return [(mine(POINTS[:n]), mine(values[:n]), 6 / n**0.5) for n in (40, 400)]

    found = MultiscaleInterpolator().fit_levels(levels(GAPPED)).predict(QUERIES)
    expected = MultiscaleInterpolator().fit_levels(levels(GAPPED[:, 1])).predict(QUERIES)
    assert_allclose(found[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        MultiscaleInterpolator,
        partial(MultiscaleInterpolator, smoothing="auto"),
        partial(KernelInterpolator, "auto", smoothing="auto"),
        partial(QuasiInterpolator, denoise=0.8),
    ],
    ids=["kernel", "smoothing", "kriging", "denoising"],
)
def test_a_noisy_column_leaves_the_choices_of_a_clean_one(make):
    clean = FULL[:, 0]
    model = make().fit(mine(POINTS), mine(np.c_[clean + 0.1 * NOISE, clean]))
    expected = make().fit(mine(POINTS), mine(clean)).predict(QUERIES)
    assert_allclose(model.predict(QUERIES)[:, 1], expected, atol=1e-6)
    assert [group["columns"] for group in model.report_["groups"]] == [[0], [1]]


@pytest.mark.parametrize("make", [MultiscaleInterpolator, partial(KernelInterpolator, "auto")])
def test_many_columns_that_are_alike_share_one_fit(make):
    values = np.outer(FULL[:, 0], np.arange(30.0)) + np.arange(30)
    assert "groups" not in make().fit(mine(POINTS), mine(values)).report_
    values[:, 17] += 2 * NOISE
    groups = make().fit(mine(POINTS), mine(values)).report_["groups"]
    assert [len(group["columns"]) for group in groups] == [29, 1]


def test_leave_one_out_and_anomalies_follow_the_gaps():
    known = ~IS_GAP.all(axis=1)
    make = ESTIMATORS["kernel"]
    residuals = make().fit(mine(POINTS), mine(GAPPED)).leave_one_out(POINTS[known], neighbours=40)
    assert (np.isnan(residuals) == IS_GAP[known]).all()
    expected = alone(make, 1).leave_one_out(POINTS[~IS_GAP[:, 1]], neighbours=40)
    assert_allclose(residuals[~IS_GAP[known, 1], 1], expected, atol=1e-7)

    is_inside = (np.abs(POINTS - 0.5) < 0.2).all(axis=1)
    spiked, row = GAPPED.copy(), np.flatnonzero(is_inside & IS_GAP[:, 0] & ~IS_GAP[:, 3])[0]
    spiked[row, 3] += 0.2
    found = ESTIMATORS["quasi"]().fit(mine(POINTS), mine(spiked)).anomalies()
    points, scores = gathered(found.points), gathered(found.scores)
    assert len(scores) == known.sum()
    assert_allclose(points[scores.argmax()], POINTS[row])


def test_every_group_is_resumed(folder):
    values = np.c_[GAPPED, GAPPED[:, 0] + 0.1 * NOISE]
    first, second = (
        MultiscaleInterpolator().fit(mine(POINTS), mine(values), checkpoint=folder / "kept")
        for _ in range(2)
    )
    groups = second.report_["groups"]
    assert len(groups) == 4
    assert second.report_["resumed_levels"] == sum(len(group["levels"]) for group in groups)
    assert_allclose(second.predict(QUERIES), first.predict(QUERIES), atol=1e-7)
    assert second.report_["estimated_error"] == pytest.approx(first.report_["estimated_error"])


def test_the_commands_keep_a_row_for_its_other_columns(cli, folder):
    values = np.c_[FULL[:, 0], np.where(POINTS[:, 0] < 0.5, FULL[:, 1], np.nan)]
    data = write_table(folder / "d.csv", np.c_[POINTS, values], "x,y,all,west")
    model, out = folder / "m.h5", folder / "o.npy"
    fitted = cli("fit", data, "--values", "all,west", "--holdout", 0.1, "-o", model)
    assert f"{np.isnan(values).sum()} values are missing" in fitted.err
    assert "nan" not in fitted.out
    assert "group        west" in cli("info", model).out
    at = write_table(folder / "q.csv", [[0.2, 0.5], [0.9, 0.5], [5, 5]], "x,y")
    cli("eval", model, "--at", at, "--mask", 0.2, "-o", out)
    assert np.isnan(np.load(out)).tolist() == [[False, False], [False, True], [True, True]]
    if WORLD.size == 2:
        cli("plot", model, "--value", "west", "--show", "levels", "-o", folder / "p.png")
        assert once((folder / "p.png").exists)
