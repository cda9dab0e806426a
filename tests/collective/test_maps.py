"""Reference systems, units and kept columns, from the data to the results."""

import csv
import sys

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from files import CASES, as_vtk_reads, centres_of, plane
from numpy.testing import assert_allclose, assert_array_equal
from support import SELF, mine, once, real_data, uniform, write_table

import hpcms

ORIGIN = np.array([500_000.0, 5_200_000.0])
SITES = ORIGIN + 100 * uniform(60)
TO_UTM = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)


def height(east, north):
    return plane(np.stack([east, north], axis=-1) - ORIGIN)


@pytest.fixture(params=["easting,northing,z", "northing,easting,z"])
def evaluate(request, cli, folder):
    """Evaluate a model in UTM, whichever coordinate it has first."""
    columns = SITES if request.param.startswith("east") else SITES[:, ::-1]
    data = write_table(folder / "data.csv", np.c_[columns, height(*SITES.T)], request.param)
    cli("fit", data, "--crs", "EPSG:32632", "-o", folder / "m.h5")
    return lambda *words, **expected: cli("eval", folder / "m.h5", *words, **expected)


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
@pytest.mark.parametrize(("code", "spacing"), [(None, 7), (4326, "0.5s"), (3035, 9), (2903, 90)])
def test_gdal_finds_each_value_where_it_belongs(
    evaluate, folder, suffix, code, spacing, monkeypatch
):
    monkeypatch.setattr("hpcms.methods.gridding._NUMBERS_PER_RANK", 50)
    system = ["--crs", f"EPSG:{code}"] if code else []
    evaluate("--spacing", spacing, *system, "-o", folder / f"out{suffix}")
    with rasterio.open(folder / f"out{suffix}") as raster:
        assert raster.crs.to_epsg() == (code or 32632)
        assert raster.transform.a > 0 > raster.transform.e
        centres = np.moveaxis(centres_of(raster.transform, raster.shape), -1, 0)
        sites = pyproj.Transformer.from_crs(raster.crs, 32632, always_xy=True).transform(*centres)
        assert_allclose(raster.read(1), height(*sites), atol=1e-6)
    assert (np.min(sites, axis=(1, 2)) <= SITES.min(axis=0) + 1e-3).all()
    assert (np.max(sites, axis=(1, 2)) >= SITES.max(axis=0) - 1e-3).all()


@pytest.mark.parametrize("words", ["--crs EPSG:4326", "--coords lat,lon --crs EPSG:4326"])
def test_targets_in_degrees_are_transformed(evaluate, folder, words):
    lon, lat = TO_UTM.transform(*SITES[:9].T, direction="INVERSE")
    targets = write_table(folder / "t.csv", np.c_[lat, lon], "lat,lon")
    assert "--crs" in evaluate("--at", targets, "-o", folder / "out.csv", status=2).err
    evaluate("--at", targets, *words.split(), "-o", folder / "out.csv")
    written = pd.read_csv(folder / "out.csv")
    assert_allclose(written[["lon", "lat", "z"]], np.c_[lon, lat, height(*SITES[:9].T)])


def test_targets_in_kilometres_meet_the_unit_of_the_system(evaluate, folder):
    targets = write_table(folder / "t.csv", SITES / 1000, "easting,northing\nkm,km")
    evaluate("--at", targets, "-o", folder / "out.npy")
    assert_allclose(np.load(folder / "out.npy"), height(*SITES.T))


def test_targets_far_from_the_data_get_a_warning(evaluate, folder):
    targets = write_table(folder / "t.csv", SITES - ORIGIN, "easting,northing")
    assert "far outside the data" in evaluate("--at", targets, "-o", folder / "out.csv").err


def test_a_longitude_finds_its_turn_in_a_plane():
    sites = pd.DataFrame(mine(uniform(50)) * [350, 80], columns=["lon", "lat"])
    model = hpcms.MultiscaleInterpolator()
    with pytest.warns(hpcms.DataWarning, match="lonlat"):
        model.fit(sites, plane(sites.to_numpy()))
    assert_allclose(model.predict([[-90, 40], [270, 40]]), 45)
    assert_allclose(model.grid(2, region=(-100, -90, 0, 40), mask=90).value[1], [44, 45])


@pytest.mark.parametrize(
    ("name", "attributes", "outcome"),
    [
        ("height", {"units": "km", "positive": "up"}, -1000),
        ("lev", {"units": "m", "positive": "down"}, 1),
        ("lev", {"units": "hPa", "positive": "down"}, "hPa where the model has m"),
        ("z", {"units": "m"}, "lacks the model's coordinates"),
    ],
)
def test_a_vertical_axis_is_converted_or_refused(cli, folder, name, attributes, outcome):
    def write(path, name, attributes):
        axes = {"x": [0.0, 1, 2], "y": [0.0, 1, 2], name: (name, [0.0, 1, 2], attributes)}
        grid = xr.Dataset(coords=axes)
        once(lambda: grid.assign(v=grid[name] + 0 * grid.x * grid.y).to_netcdf(path))
        return path

    data = write(folder / "a.nc", "depth", {"units": "m", "positive": "down"})
    cli("fit", data, "-o", folder / "m.h5")
    words = "eval", folder / "m.h5", "--at", write(folder / "t.nc", name, attributes), "-o"
    if isinstance(outcome, str):
        assert outcome in cli(*words, folder / "out.npy", status=2).err
    else:
        cli(*words, folder / "out.npy")
        assert_allclose(np.load(folder / "out.npy")[:, 0, 0], np.arange(3) * outcome, atol=1e-6)


def test_a_model_on_the_sphere_takes_projected_targets(cli, folder):
    lonlat = np.transpose(TO_UTM.transform(*SITES.T, direction="INVERSE"))
    data = write_table(folder / "a.csv", np.c_[lonlat, height(*SITES.T)], "")
    cli("fit", data, "--lonlat", "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--at", CASES / "utm32.las", "-o", folder / "out.nc")
    written = xr.load_dataset(folder / "out.nc")
    assert "UTM zone 32N" in written.crs.crs_wkt
    assert_allclose(written.value, height(written.x, written.y), atol=1e-3)
    assert "projected" in cli("fit", CASES / "utm32.las", "--lonlat", "-o", data, status=2).err


def test_a_stated_system_replaces_the_files_with_a_warning(cli, folder):
    words = "fit", CASES / "grid.tif", "-o", folder / "m.h5", "--crs"
    assert "warning" not in cli(*words, "EPSG:32632").err
    assert "does not transform" in cli(*words, "EPSG:32633").err
    assert "system       WGS 84 / UTM zone 33N" in cli("info", folder / "m.h5").out
    assert "not a coordinate reference system" in cli(*words, "EPSG:0", status=2).err


def test_a_stated_system_that_the_numbers_contradict_is_refused(cli, evaluate, folder):
    degrees = np.transpose(TO_UTM.transform(*SITES.T, direction="INVERSE"))
    for points, names, code, message in [
        (SITES, "easting,northing", 4326, "cannot be longitude and latitude"),
        (degrees, "lon,lat", 32632, "seem to be degrees"),
    ]:
        path = write_table(folder / "a.csv", np.c_[points, height(*SITES.T)], f"{names},z")
        words = path, "--coords", names, "--crs", f"EPSG:{code}", "-o", folder / "out.h5"
        assert message in cli("fit", *words, status=2).err
        assert message in evaluate("--at", *words, status=2).err
    hpcms.read(write_table(path, np.c_[SITES, height(*SITES.T)], "lon,lat,z"), crs=32632)


def test_a_cloud_is_still_read_without_pyproj(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.warns(hpcms.DataWarning, match=r"not kept.*hpcms\[maps\]"):
        assert "crs" not in hpcms.read(CASES / "utm32.las")[0].attrs


def test_times_lengths_and_longitudes_are_converted(cli, folder):
    lon, lat, depth, day = (uniform(80, 4) * [20, 10, 2, 30] + [-10, 40, 0, 0]).T
    variables = {
        "lon": ("n", lon, {"units": "degrees_east"}),
        "lat": ("n", lat, {"units": "degrees_north"}),
        "depth": ("n", depth, {"units": "km"}),
        "time": ("n", day * 24, {"units": "hours since 2020-01-01 00:00:0.0"}),
        "v": ("n", lon + 2 * lat + 3 * depth + 4 * day, {"units": "K"}),
    }
    once(lambda: xr.Dataset(variables).to_netcdf(folder / "a.nc"))
    cli("fit", folder / "a.nc", "--coords", "lon,lat,depth,time", "-o", folder / "m.h5")
    text = "time,depth,lat,lon\n[],m,deg,deg\n2020-01-11T12:00,500,45,355\n"
    once(lambda: (folder / "t.csv").write_text(text))
    cli("eval", folder / "m.h5", "--at", folder / "t.csv", "-o", folder / "out.csv")
    (row,) = pd.read_csv(folder / "out.csv").itertuples()
    assert (row.lon, row.depth, row.time) == (355, 500, "2020-01-11T12:00:00")
    assert row.v == pytest.approx(-5 + 90 + 1.5 + 42)
    region = "0/1/41/42/1/1/2020-01-03/2020-01-03"
    cli("eval", folder / "m.h5", "--grid", "2x2x1x1", "--region", region, "-o", folder / "out.tif")
    with rasterio.open(folder / "out.tif") as raster:
        assert (raster.units, raster.read(1)[0, 0]) == (("K",), pytest.approx(84 + 3 + 8))


KEPT = {
    "code": ["007", "12", "1e3", "8", "9"],
    "long id": [str(2**60 + n) for n in range(5)],
    "remark": ["=HYPERLINK(1)", 'a "b", c', "two\nlines", "Zürich", ""],
    "depth": ["1.5", "-2", "", "4", "5"],
}


@pytest.mark.parametrize("source", ["csv", "parquet"])
def test_kept_columns_stay_as_they_were(cli, folder, source):
    frame = pd.DataFrame({"x": np.arange(5.0), **KEPT, "y": 7.0})
    targets, depths = folder / "t", [1.5, -2, np.nan, 4, 5]
    if source == "csv":
        once(lambda: frame.to_csv(targets, index=False))
    else:
        frame = frame.assign(depth=depths).astype({"long id": int})
        once(lambda: frame.to_parquet(targets, row_group_size=3))
    cli("fit", CASES / "plane.csv", "-o", folder / "m.h5")

    def written(suffix, columns="all", **expected):
        words = "--at", targets, "--keep", columns, "-o", folder / f"out{suffix}"
        cli("eval", folder / "m.h5", *words, **expected)
        return folder / f"out{suffix}"

    with written(".csv").open(encoding="utf-8", newline="") as file:
        columns = {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}
    assert (columns["code"], columns["long id"]) == (KEPT["code"], KEPT["long id"])
    assert columns["remark"] == ["'=HYPERLINK(1)", *KEPT["remark"][1:]]
    dataset = xr.load_dataset(written(".nc"))
    assert dataset.remark.values.tolist() == KEPT["remark"]
    assert_allclose(dataset.z, 11.4 + 0.1 * np.arange(5))
    with h5py.File(written(".h5"), locking=False) as file:
        assert file["kept/long_id"].asstr()[:].tolist() == KEPT["long id"]
    assert_array_equal(as_vtk_reads(written(".vtu"))[2]["depth"], depths)
    assert not written(".vtk", "code", status=2).exists()
    assert not written(".npy", status=2).exists()


def test_python_gives_what_the_commands_give(cli, folder):
    cli("fit", CASES / "utm32.las", "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--spacing", 7, "--mask", 9, "-o", folder / "out.nc")
    model = hpcms.MultiscaleInterpolator().fit(*hpcms.read(CASES / "utm32.las"))
    grid, written = model.grid(spacing=7, mask=9), xr.load_dataset(folder / "out.nc")
    assert 0 < grid.z.isnull().sum() < grid.z.size
    xr.testing.assert_allclose(grid.reset_coords(), written)
    once(lambda: grid.to_netcdf(folder / "grid.nc"))
    with rasterio.open(folder / "grid.nc") as ours, rasterio.open(folder / "out.nc") as theirs:
        assert (ours.crs.to_epsg(), ours.transform) == (32632, theirs.transform)


def test_queries_that_state_another_system_are_transformed():
    sites = pd.DataFrame(mine(SITES), columns=["x", "y"])
    sites.attrs["crs"] = pyproj.CRS(32632)
    model = hpcms.MultiscaleInterpolator().fit(sites, height(sites.x, sites.y))
    lon, lat = TO_UTM.transform(*SITES.T, direction="INVERSE")
    queries = pd.DataFrame({"name": "a", "lat": lat, "lon": lon})
    queries.attrs["crs"] = 4326
    assert_allclose(model.predict(queries), height(*SITES.T))


def test_labels_follow_rows_and_nothing_else():
    points, _ = hpcms.read(CASES / "utm32.las", comm=SELF)
    for rows in points[::2], points[points[:, 0] > 500_050], points[[3, 1], :], points.copy():
        assert (rows.columns, rows.attrs) == (["x", "y"], points.attrs)
    for other in points * 2, points[:, ::-1], points[0], points.T, np.sort(points, axis=None):
        assert not getattr(other, "attrs", None)
    assert isinstance(points.max(), float)


def test_a_lidar_tile_becomes_a_terrain_model(cli, folder):
    tile = real_data("lidar-tile.las")
    cli("fit", tile, "--classes", 2, "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--spacing", 1, "-o", folder / "ground.tif")
    points, heights = hpcms.read(tile, classes=2, comm=SELF)
    with rasterio.open(folder / "ground.tif") as raster:
        assert raster.crs.to_epsg() == 2903
        sampled = raster.read(1)[rasterio.transform.rowcol(raster.transform, *points.T)]
    assert np.sqrt(np.mean((sampled - heights) ** 2)) < 0.05 * heights.std()
