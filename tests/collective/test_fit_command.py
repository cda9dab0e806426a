import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SELF, WORLD, franke, once, real_data, uniform, write_table

import hpcms

POINTS = uniform(600)
ROWS = np.c_[POINTS, franke(POINTS)]


def test_fit_says_what_it_did_and_stores_the_librarys_model(cli, folder):
    rows = np.r_[ROWS, [[np.nan, 1, 2], [1, 2, np.nan], [5, 5, -9999]], ROWS[:1]]
    data, model, report = write_table(folder / "a.csv", rows), folder / "m.h5", folder / "r.json"
    printed = cli("fit", data, "-o", model, "--report", report, "--nodata", -9999)
    for words in ("coordinates: x, y; values: z", "dropped 3", "earlier site once", "entries/row"):
        assert words in printed.err
    assert printed.out == ""

    stored, queries = hpcms.load(model), uniform(20, seed=1)
    expected = hpcms.MultiscaleInterpolator(comm=SELF).fit(POINTS, ROWS[:, 2])
    assert_allclose(stored.predict(queries), expected.predict(queries), atol=1e-6)
    written = json.loads(report.read_text())
    assert written["phases"].pop()["phase"] == "save"
    assert written == stored.report_
    assert json.loads(cli("info", model, "--json").out) == stored.report_
    assert "sites        600" in cli("info", model).out


def test_options_reach_the_estimator(cli, folder):
    options = "--kernel matern:2.5 --trend none --smoothing 0.01 --rescale 1,2 --overlap 0.9"
    cli("fit", write_table(folder / "a.csv", ROWS), "-o", folder / "m.h5", *options.split())
    expected = hpcms.MultiscaleInterpolator(
        hpcms.Matern(2.5), trend=None, smoothing=0.01, rescale=[1, 2], overlap=0.9
    )
    assert repr(hpcms.load(folder / "m.h5")) == repr(expected)


def test_holdout_reports_the_error_on_rows_that_the_model_has_not_seen(cli, folder):
    data = write_table(folder / "a.csv", ROWS)
    assert "RMSE" in cli("fit", data, "-o", folder / "m.h5", "--holdout", 0.25).out
    model = hpcms.load(folder / "m.h5")
    errors = model.predict(POINTS) - ROWS[:, 2]
    holdout = model.report_["holdout"]
    assert 110 < holdout["rows"] == 600 - model.report_["points"] < 190
    assert holdout["rmse"] == pytest.approx(np.sqrt(np.sum(errors**2) / holdout["rows"]), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("baja-bathymetry.csv.xz", [], ()),
        ("texas-wind.csv", ["--coords", "longitude,latitude"], ()),
        (
            "california-gps.csv.xz",
            [
                "--coords",
                "latitude,longitude",
                "--values",
                "velocity_east,velocity_north,velocity_up",
            ],
            (3,),
        ),
    ],
)
def test_real_tables(cli, folder, name, options, shape):
    import pandas as pd

    cli("fit", real_data(name), "-o", folder / "m.h5", *options)
    model, table = hpcms.load(folder / "m.h5"), pd.read_csv(real_data(name))
    means = table.groupby(["longitude", "latitude"], as_index=False).mean(numeric_only=True)[::9]
    expected = means[model.report_["input"]["values"]].to_numpy().reshape(-1, *shape)
    assert_allclose(model.predict(means), expected, atol=1e-5 * np.ptp(expected))


def test_latitude_may_come_first(cli, folder):
    data = write_table(folder / "a.csv", ROWS * [80, 300, 1], "Lat (deg),Lon (deg),h")
    assert (
        "coordinates: Lon (deg), Lat (deg)" in cli("fit", data, "--lonlat", "-o", folder / "m").err
    )
    cli("eval", folder / "m", "--at", data, "-o", folder / "out.npy")
    assert_allclose(np.load(folder / "out.npy"), ROWS[:, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit absent.csv -o m.h5", "absent.csv: No such file"),
        ("fit . -o m.h5", "not a regular file"),
        ("fit a.csv -o no/m.h5", "does not exist"),
        ("fit a.csv -o a.csv", "is also an input"),
        ("fit a.csv -o m.h5 --report m.h5", "is also another output"),
        ("fit a.csv -o m.h5 --values depth", "Its columns are: x, y, z"),
        ("fit a.csv -o m.h5 --smoothing -1", "--smoothing: '-1' is not"),
        ("fit a.csv -o m.h5 --kernel wendland:7", "k must be"),
        ("fit a.csv -o m.h5 --holdout 1e-9", "leaves one side empty"),
        ("fit a.csv -o m.h5 --classes 2", "for LAS"),
        ("fit a.csv -o m.h5 --lonlat --rescale 1,2", "alike"),
        ("fit gaps.csv -o m.h5", "all 2 lack a coordinate or a value"),
        ("fit a.csv", "required: -o"),
        ("info a.csv", "not an HDF5 file"),
        ("frobnicate", "invalid choice"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(cli, folder, monkeypatch, words, message):
    write_table(folder / "a.csv", ROWS)
    write_table(folder / "gaps.csv", [[1, 2, np.nan], [np.nan, 4, 5]])
    once(lambda: (folder / "m.h5").write_text("old"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.chdir(folder)
    printed = cli(*words.split(), status=2)
    assert printed.err.count("hpcms: error:") == 1
    assert message in printed.err
    WORLD.Barrier()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
