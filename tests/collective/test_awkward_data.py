"""Data that are valid, and that break other tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import WORLD, franke, gathered, mine, uniform, wave

import hpcms
from hpcms import MultiscaleInterpolator


def predictions(points, values, queries, **settings):
    points, values, queries = (mine(np.array(rows)) for rows in (points, values, queries))
    return gathered(MultiscaleInterpolator(**settings).fit(points, values).predict(queries))


def test_one_point_gives_a_constant():
    assert_allclose(predictions([[1, 2]], [7], [[1, 2], [50, -3]]), 7)
    assert_allclose(predictions([[1, 2]], [7], [[1, 2]], trend=None), 7)
    assert_allclose(predictions([[1, 2]], [7], [[1, 2]], smoothing=1.0), 7)


def test_two_points_give_a_ramp_that_is_level_across():
    assert_allclose(predictions([[0, 0], [2, 2]], [1, 3], [[1, 1], [2, 0], [4, 4]]), [2, 2, 5])


def test_three_points_on_a_line():
    points, queries = [[0, 0], [1, 1], [2, 2]], [[0.5, 0.5], [1.5, 1.5], [1, 0], [0, 1]]
    assert_allclose(predictions(points, [0, 1, 2], queries), [0.5, 1.5, 0.5, 0.5])
    bent = predictions(points, [0, 1, 0], points + queries)
    assert_allclose(bent[:3], [0, 1, 0], atol=1e-7)
    assert ((bent[3:] > 0.3) & (bent[3:] < 0.8)).all()
    assert bent[5] == pytest.approx(bent[6])


@pytest.mark.parametrize("jump", [0.0, 1.0])
def test_sites_a_trillionth_apart(jump):
    points, queries = uniform(1000), uniform(200, seed=1)
    points[0] = points[1] + [1e-12, 0]
    values = franke(points)
    values[0] += jump
    found = predictions(points, values, np.r_[points, queries])
    assert_allclose(found[:1000], values, atol=1e-6)
    assert np.median(np.abs(found[1000:] - franke(queries))) < 1e-3


def test_map_coordinates_lose_no_accuracy():
    points, queries = np.round(uniform(900) * 2**15) / 2**10, np.round(uniform(99) * 2**14) / 2**9
    corner, values = np.array([5e5, 5e6]), franke(points / 32)
    near_origin = predictions(points, values, queries)
    assert_allclose(predictions(points + corner, values, queries + corner), near_origin, atol=1e-7)


@pytest.mark.costly
def test_an_image_with_missing_pixels():
    pixels = np.indices((500, 500)).reshape(2, -1).T
    image = franke(pixels / 499) + 0.1 * np.sin(pixels[:, 0] / 5) * np.cos(pixels[:, 1] / 7)
    is_missing = np.random.default_rng(0).random(len(pixels)) < 0.3
    filled = predictions(pixels[~is_missing], image[~is_missing], pixels[is_missing])
    assert np.sqrt(np.mean((filled - image[is_missing]) ** 2)) < 1e-4


@pytest.mark.costly
def test_three_thousand_columns_in_five_dimensions():
    points, queries, mix = uniform(1500, 5), uniform(60, 5, seed=1), uniform(5, 3000, seed=2)
    found = predictions(points, np.sin(points @ mix), np.r_[points[:40], queries])
    assert_allclose(found[:40], np.sin(points[:40] @ mix), atol=1e-6)
    assert np.sqrt(np.mean((found[40:] - np.sin(queries @ mix)) ** 2)) < 5e-3


def test_values_of_any_shape(share):
    points, queries, weights = uniform(400), uniform(20, seed=1), uniform(16, 4).reshape(4, 4, 4)
    model = MultiscaleInterpolator().fit(
        share(points), share(np.multiply.outer(wave(points), weights))
    )
    scalar = MultiscaleInterpolator().fit(mine(points), mine(wave(points)))
    assert_allclose(
        model.predict(queries), np.multiply.outer(scalar.predict(queries), weights), atol=1e-6
    )
    expected = np.einsum("nd,ijk->nijkd", scalar.gradient(queries), weights)
    assert_allclose(model.gradient(queries), expected, atol=1e-4)


def test_a_plane_sampled_in_a_disc_goes_on_outside():
    points = 2 * uniform(900) - 1
    points, outside = points[np.hypot(*points.T) < 1], 20 * uniform(50) - 10
    slope = np.array([3.0, -2.0])
    assert_allclose(
        predictions(points, 1 + points @ slope, outside), 1 + outside @ slope, atol=1e-10
    )


def test_constant_and_zero_columns():
    values = np.c_[np.zeros(200), np.full(200, 0.1), franke(uniform(200))]
    assert_allclose(predictions(uniform(200), values, uniform(200)), values, atol=1e-7)


@pytest.mark.filterwarnings("ignore:the fit predicts no better")
def test_repeated_sites_are_merged_by_their_mean(share):
    points = np.r_[uniform(100), uniform(3), uniform(1)]
    values = np.r_[np.zeros(100), 3, 0, 5, 6]
    with pytest.warns(hpcms.DataWarning, match="4 rows repeat .* conflict at 2 sites, by up to 6"):
        model = MultiscaleInterpolator().fit(share(points), share(values))
    assert_allclose(model.predict(uniform(3)), [3, 0, 2.5], atol=1e-6)
    assert (model.report_["points"], model.report_["conflicts"]) == (100, 2)


@pytest.mark.parametrize("is_serial_script", [True, False])
def test_rows_that_every_rank_passes_are_pointed_out(is_serial_script):
    points = np.r_[uniform(200), uniform(1)]
    rows = points if is_serial_script else mine(points)
    with pytest.warns(hpcms.DataWarning, match="repeat an earlier site") as caught:
        MultiscaleInterpolator().fit(rows, franke(rows))
    has_hint = f"each measurement counts {WORLD.size} times" in str(caught[0].message)
    assert has_hint == (is_serial_script and WORLD.size > 1)


def test_one_site_many_times():
    with pytest.warns(hpcms.DataWarning):
        assert_allclose(predictions(np.ones((101, 2)), np.arange(101), [[1, 1], [2, 0]]), 50)


@pytest.mark.costly
def test_lists_integers_single_precision_pandas_and_xarray():
    import pandas as pd
    import xarray as xr

    points = mine(np.unique(np.round(uniform(80) * 1000), axis=0))
    values = np.round(100 * franke(points / 1000))
    queries = np.round(uniform(9, seed=1) * 1000)
    expected = MultiscaleInterpolator().fit(points, values).predict(queries)
    for convert in (np.ndarray.tolist, np.int32, np.float32, np.asfortranarray, xr.DataArray):
        model = MultiscaleInterpolator().fit(convert(points), convert(values))
        assert_allclose(model.predict(convert(queries)), expected)

    frame = pd.DataFrame(np.c_[points, values], columns=["east", "north", "depth"]).convert_dtypes()
    model = MultiscaleInterpolator().fit(frame[["east", "north"]], frame["depth"])
    swapped = pd.DataFrame({"name": "a", "north": queries[:, 1], "east": queries[:, 0]})
    assert_allclose(model.predict(swapped), expected)


def test_a_rank_without_rows_need_not_know_the_shapes():
    points = uniform(50)
    for nothing in (None, []):
        rows = (points, points) if WORLD.rank == 0 else (nothing, nothing)
        assert_allclose(MultiscaleInterpolator().fit(*rows).predict(points), points, atol=1e-12)
