"""Named columns are matched by name; where they cannot be, all ranks warn or refuse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import WORLD, mine, uniform, wave

import hpcms
from hpcms import DataWarning, KernelInterpolator, MultiscaleInterpolator, QuasiInterpolator
from hpcms.geometry.repeats import Repeats
from hpcms.io.atomic import replacing

POINTS, QUERIES = uniform(120), uniform(5, seed=1)
VALUES = np.c_[wave(POINTS), POINTS[:, 0] ** 2]
DATA = pd.DataFrame(np.c_[POINTS, VALUES], columns=["x", "y", "a", "b"])
XY, AB = DATA[["x", "y"]], DATA[["a", "b"]]
IS_LAST = WORLD.rank == WORLD.size - 1
ESTIMATORS = {
    "multiscale": lambda **options: MultiscaleInterpolator(hpcms.Wendland(1), **options),
    "kernel": lambda **options: KernelInterpolator(hpcms.Matern(1.5, 0.5), **options),
    "quasi": lambda **options: QuasiInterpolator(degree=1, **options),
}


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]


@pytest.fixture(scope="module")
def model():
    return ESTIMATORS["multiscale"]().fit(mine_of(XY), mine_of(AB))


def mine_of(table, share=mine):
    return table.iloc[share(np.arange(len(table)))]


def frame(rows, names):
    return pd.DataFrame(rows, columns=names)


def labelled(rows, names):
    return xr.DataArray(rows, dims=["row", "axis"], coords={"axis": names}, name="table")


def arrow(rows, names):
    return pa.table(list(rows.T), names=names)


def on_last_rank(table, otherwise=None):
    return table if IS_LAST else otherwise


def test_every_query_method_matches_names(estimator, share):
    model, sites = estimator().fit(mine_of(XY, share), mine_of(AB, share)), share(POINTS[:6])
    methods = [model.predict, model.gradient]
    if isinstance(model, KernelInterpolator):
        methods += [model.leave_one_out, model.standard_deviation]
    if isinstance(model, QuasiInterpolator):
        methods += [lambda x: model.anomalies(x, share(VALUES[:6])).residuals]
    for method in methods:
        expected = method(sites)
        for table in (frame, labelled, arrow):
            for names in (["y", "x"], ["Y", " X"]):
                assert_array_equal(method(table(sites[:, ::-1], names)), expected)
            with pytest.warns(DataWarning, match="'north', 'east', .* by position as 'x', 'y'"):
                assert_array_equal(method(table(sites, ["north", "east"])), expected)


@pytest.mark.parametrize("names", [["y", "east"], ["x", "north"], ["x", "x"], ["y", 0]])
def test_one_rank_with_other_names_warns_on_all(model, names):
    queries = on_last_rank(frame(QUERIES, names))
    with pytest.warns(DataWarning, match="by position") as caught:
        found = model.predict(queries)
    assert caught[0].filename == __file__
    assert_array_equal(found, model.predict(on_last_rank(QUERIES)))
    with pytest.raises(DataWarning):  # the tests make errors of warnings
        model.predict(queries)


def test_queries_that_need_no_warning(model):
    x, y = QUERIES.T
    for queries in (
        pd.DataFrame(QUERIES),
        xr.DataArray(QUERIES, name="points"),
        labelled(QUERIES[:, ::-1], [b"y", b"x"]),
        pd.DataFrame({"X": y, "y": y, 0: "text", "x": x, "dims": pd.Timestamp("2024")}),
    ):
        assert_array_equal(model.predict(queries), model.predict(QUERIES))
    assert model.predict(frame(QUERIES[:0], ["north", "east"])).shape == (0, 2)


def test_a_table_of_another_width_is_refused_with_the_names(model):
    for names in (["x", "north", "id"], ["x", "y", "y"]):
        with pytest.raises(ValueError, match=r"named 'x', 'y', but their columns are 'x'"):
            model.predict(on_last_rank(frame(uniform(4, 3), names)))


def test_names_along_the_rows_warn(model):
    for table in (frame, labelled):
        with pytest.warns(DataWarning, match="rows named 'x', 'y'"):
            model.predict(on_last_rank(table(QUERIES[:2], ["x", "y"]).T))
    line = ESTIMATORS["multiscale"]().fit(mine_of(DATA.x), mine_of(DATA.b))
    assert_array_equal(line.predict(DATA.y), line.predict(POINTS[:, 1]))
    with pytest.warns(DataWarning, match=r"iloc\[\[i\]\]"):
        line.predict(DATA.iloc[0])


def test_a_labelled_array_names_the_model_and_its_file(folder):
    model = ESTIMATORS["multiscale"]()
    model.fit(labelled(mine(POINTS), ["x", "y"]), xr.DataArray(mine(VALUES), name="both"))
    model.save(folder / "model.h5")
    loaded = hpcms.load(folder / "model.h5")
    assert loaded._fitted.layout.value_names is None
    assert_allclose(loaded.predict(frame(QUERIES[:, ::-1], ["y", "x"])), model.predict(QUERIES))
    # An older file holds the whole array's name in place of its columns' names.
    layout = replace(loaded._fitted.layout, coordinate_names=["table"])
    assert layout.ordered_points(WORLD, XY) is XY


def test_the_values_of_anomalies_are_matched_by_name(share):
    points, values = mine_of(XY, share), mine_of(AB, share)
    model = ESTIMATORS["quasi"]().fit(points, values)
    expected = model.anomalies(points, values).residuals
    assert_array_equal(model.anomalies(points, values[["b", "a"]]).residuals, expected)
    with pytest.warns(DataWarning, match="values have the columns 'b', 'c'"):
        model.anomalies(points, values.set_axis(["b", "c"], axis=1))


def test_the_ranks_columns_are_aligned(estimator, share):
    expected = estimator().fit(share(POINTS), share(VALUES)).predict(QUERIES)
    points, values = mine_of(XY, share), mine_of(AB, share)
    first_with_rows = WORLD.allgather(len(points) > 0).index(True)
    if WORLD.rank != first_with_rows:
        points, values = points[["y", "x"]], values[["b", "a"]].rename(columns=str.upper)
    assert_allclose(estimator().fit(points, values).predict(QUERIES), expected)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_ranks_with_other_names_or_none(model):
    points, other = mine_of(XY), ESTIMATORS["multiscale"]()
    with pytest.warns(DataWarning, match=f"points of rank {WORLD.size - 1} have the columns 'y'"):
        other.fit(on_last_rank(points.set_axis(["y", "z"], axis=1), points), mine(VALUES))
    assert_allclose(other.predict(QUERIES), model.predict(QUERIES))
    other.fit(on_last_rank(points, mine(POINTS)), mine(VALUES))
    assert_allclose(other.predict(XY[["y", "x"]]), model.predict(POINTS))


@pytest.mark.parametrize("kind", ["multiscale", "quasi"])
def test_the_levels_columns_are_aligned(kind, share):
    def predictions(points, values):
        coarse = mine_of(points[:30], share), mine_of(values[:30], share), 1.0
        fine = mine_of(XY, share), mine_of(AB, share), 0.5
        return ESTIMATORS[kind]().fit_levels([coarse, fine]).predict(QUERIES)

    expected = predictions(XY, AB)
    assert_allclose(predictions(XY[["y", "x"]], AB[["b", "a"]]), expected)
    with pytest.warns(DataWarning, match="by position"):
        assert_allclose(predictions(XY.set_axis(["u", "v"], axis=1), AB), expected)


@pytest.mark.parametrize("names", ["lat lon depth", "depth lat lon", "z lon lat", "Lon z Lat"])
def test_lonlat_refuses_a_clearly_wrong_order(estimator, share, names):
    points = share(uniform(60, 3))
    for table in (frame, labelled):
        with pytest.raises(ValueError, match=r"longitude must come before latitude.*reorder"):
            estimator(lonlat=True).fit(table(points, names.split()), wave(points))


def test_lonlat_warns_of_a_doubtful_order(share):
    points = share(uniform(150, 3))
    model = ESTIMATORS["multiscale"](lonlat=True)
    for names in ("x y lon", "lambda lat solar_longitude", "depth lon_deg lat_deg"):
        with pytest.warns(DataWarning, match="is read as the longitude"):
            model.fit(frame(points, names.split()), wave(points))
    for names in ("x y z", "lon lat sun_lat", "lon y z"):
        model.fit(frame(points, names.split()), wave(points))
    model.fit(points, wave(points)).predict(frame(points, ["lon", "lat", "z"]))
    with pytest.warns(DataWarning, match="by position as 'longitude', 'latitude'"):
        model.predict(frame(points, ["lat", "lon", "z"]))


DAYS = pd.to_timedelta(DATA.y, unit="D")
DATES = pd.Timestamp("2024-01-01") + DAYS
REFUSED = {
    "dates": (XY.assign(y=DATES), r"column 'y' holds dates.*timedelta64"),
    "zoned dates": (XY.assign(y=DATES.dt.tz_localize("UTC")), "column 'y' holds dates"),
    "a series of dates": (DATES, "column 'y' holds dates"),
    "an array of dates": (DATES.to_numpy(), "array holds dates"),
    "durations": (XY.assign(y=DAYS), "column 'y' holds durations"),
    "text": (XY.assign(y="north"), "column 'y' does not hold real numbers"),
    "dataset": (XY.to_xarray(), r"Dataset with dataset\.to_dataframe"),
    "dictionary": (XY.to_dict("list"), r"pandas\.DataFrame"),
    "records": (XY.to_records(index=False), r"pandas\.DataFrame"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_column_and_the_remedy(model, case):
    table, message = REFUSED[case]
    with pytest.raises(ValueError, match=f"points must .*{message}"):
        MultiscaleInterpolator().fit(on_last_rank(table), on_last_rank(VALUES))
    with pytest.raises(ValueError, match=f"values must .*{message}"):
        MultiscaleInterpolator().fit(on_last_rank(POINTS), on_last_rank(table))
    with pytest.raises(ValueError, match=f"queries must .*{message}"):
        model.predict(on_last_rank(table))


def test_the_remedies_work(model):
    with pytest.raises(ValueError, match=r"single point, pass frame\.iloc\[\[i\]\]"):
        model.predict(on_last_rank(XY.iloc[0]))
    expected, days = model.predict(POINTS), (DATES - pd.Timestamp("2024")) / np.timedelta64(1, "D")
    assert_allclose(model.predict(XY.iloc[[0]]), expected[:1])
    assert_allclose(model.predict(XY.assign(y=days)), expected, atol=1e-9)
    assert_allclose(model.predict(XY.to_xarray().to_dataframe().reset_index()), expected)


@pytest.mark.parametrize("name", ["a" * 255, "é" * 127, "点" * 85], ids=["1", "2", "3"])
def test_a_name_of_the_most_bytes_can_be_written(tmp_path, name):
    with replacing(tmp_path / name) as draft:
        draft.write_text("whole")
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_single_repeat_is_counted_in_good_grammar():
    assert str(Repeats(1, 1, 2.0)) == (
        "the rows repeat an earlier site once and were merged by their mean; "
        "the values conflict at 1 site, by up to 2"
    )
