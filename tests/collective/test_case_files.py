"""Small files that a release has misread or refused. Most of them hold a plane."""

import csv
import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from files import CASES, as_vtk_reads, plane, read_all
from numpy.testing import assert_allclose
from support import SELF, once

import hpcms


@pytest.fixture
def fit(cli, folder):
    def run(command):
        name, *words = command.split()
        printed = cli("fit", CASES / name, *words, "-o", folder / "m.h5")
        return hpcms.load(folder / "m.h5", comm=SELF), printed.err

    return run


@pytest.fixture
def gridded(cli, fit, folder):
    def run(command, suffix):
        fit(command)
        cli("eval", folder / "m.h5", "--grid", "5x4", "-o", folder / f"out{suffix}")
        return folder / f"out{suffix}"

    return run


def header_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return next(csv.reader(file))


@pytest.mark.parametrize(
    ("command", "rows", "dropped", "names"),
    [
        ("grid_square.nc", 144, 0, "x,y,z"),
        ("grid_square_hole.nc", 144, 4, "x,y,z"),
        ("grid_oblong_hole.nc", 180, 4, "x,y,z"),
        ("grid_classic_hole.nc", 180, 4, "x,y,z"),
        ("grid_cdf5.nc", 180, 0, "x,y,z"),  # netCDF4 finds no hole in it either
        ("grid.asc", 36, 0, "x,y,z"),
        ("terrain.obj", 36, 0, "x,y,z"),
        ("gslib.dat --coords East,North --values Zinc", 40, 0, "East,North,Zinc"),
        ("gslib_three_words.dat", 40, 0, "Easting in m,Northing in m,Zinc in ppm"),
        ("gslib_1e31.dat --nodata 1e31", 40, 5, "East,North,Zinc"),
        ("nodata_9999.csv --nodata -9999", 40, 5, "x,y,z"),
        ("geosoft.xyz", 40, 1, "X,Y,MAG"),
        ("id_first.csv", 40, 0, "x,y,z"),
        ("value_first.csv", 40, 0, "easting,northing,elevation"),
        ("value_trace.csv --nodata T --coords x,y --values rain", 40, 26, "x,y,rain"),
        ("date_dots.csv", 40, 0, "x,y,z"),
        ("points.npz", 40, 0, "x,y,z"),
        ("points_ogr.geojson", 40, 0, "x,y,t"),
        *(
            (name, 36, 0, "x,y,T")
            for name in ("mesh.vtu", "mesh_ascii.vtk", "mesh22.msh", "mesh.e")
        ),
    ],
)
def test_the_plane_is_found(fit, command, rows, dropped, names):
    model, _ = fit(command)
    summary, corners = model.report_["input"], np.array([[100.0, 0], [0, 100]])
    assert (summary["rows"], summary["dropped_rows"]) == (rows, dropped)
    assert ",".join(summary["coordinates"] + summary["values"]) == names
    assert_allclose(model.predict(corners), [20, 30], atol=1e-4)


@pytest.mark.parametrize(
    ("command", "rows", "dropped", "columns"),
    [
        ("stations_default_fill.nc --lonlat --values temp", 40, 5, 1),
        ("stations_valid_range.nc --lonlat --values temp", 40, 5, 1),
        ("stations_time.nc --lonlat --values temp", 40, 0, 3),
        ("withheld.las", 36, 0, 1),
        ("grid.tif", 36, 0, 1),
    ],
)
def test_only_true_values_are_fitted(fit, command, rows, dropped, columns):
    report = fit(command)[0].report_
    assert (report["input"]["rows"], report["points"]) == (rows, rows - dropped)
    assert np.shape(report["value_range"]) == (2, columns)
    assert 10 <= np.min(report["value_range"]) < np.max(report["value_range"]) < 45


def test_unsigned_integers():
    points, values = read_all(CASES / "unsigned.nc")
    assert_allclose(values, np.sin(3 * points[:, 0]) + points[:, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "mark"), [("gslib_1e31.dat", "1e+31"), ("nodata_9999.csv", "-9999")]
)
def test_placeholders_get_a_warning(fit, name, mark):
    assert f"give --nodata {mark}" in fit(name)[1]


@pytest.mark.parametrize("name", ["hemisphere", "dms_colon", "hemisphere3", "dms_signs"])
def test_west_is_negative(name):
    points, values = read_all(CASES / f"{name}.csv", lonlat=name in ("hemisphere3", "dms_signs"))
    assert (len(points), points.columns[:2], values.columns) == (40, ["lon", "lat"], ["temp"])
    assert_allclose(plane((points[:, :2] * [-1, 1] - [10, 40]) * 20), values, atol=0.005)


def test_time_is_a_coordinate_on_request(fit):
    model, _ = fit("dates.csv --coords x,y,date")
    day = (np.datetime64("2024-01-15") - np.datetime64("1970-01-01")).astype(float)
    assert model.report_["points"] == 80
    assert_allclose(model.predict([[63.7, 57.15, day]]), [27.8], atol=1e-5)


def test_no_data_never_drops_a_coordinate():
    points, angles = read_all(CASES / "unindexed.ctf", ["X", "Y"], "Euler1", nodata=0)
    assert (len(points), np.isnan(angles).sum(), points.min()) == (144, 11, 0)


@pytest.mark.parametrize(
    ("name", "message"), [("value_trace.csv", "rain has cells such as 'T'"), ("v73.mat", "MATLAB")]
)
def test_refusals_name_their_cause(cli, folder, name, message):
    assert message in cli("fit", CASES / name, "-o", folder / "m.h5", status=2).err


def test_three_unnamed_columns_for_two_coordinates(cli, plane_model, folder):
    words = "eval", plane_model, "--at", CASES / "targets_id.txt", "-o", folder / "out.npy"
    assert "3 columns of numbers for the model's 2" in cli(*words, status=2).err
    cli(*words, "--coords", "2,3")
    assert_allclose(np.load(folder / "out.npy")[:2], [27.8, 19.136])


@pytest.mark.parametrize(
    "name",
    ["grid_square.nc", "terrain.obj", "mesh.vtu", "mesh_ascii.vtk", "mesh22.msh", "mesh.e",
     "mesh.stl", "mesh.ply"],
)  # fmt: skip
def test_targets(cli, plane_model, folder, name):
    cli("eval", plane_model, "--at", CASES / name, "-o", folder / "out.vtu")
    points, cells, fields, _ = as_vtk_reads(folder / "out.vtu")
    assert len(np.unique(points, axis=0)) == len(points) == (144 if "grid" in name else 36)
    assert_allclose(fields["z"], plane(points), atol=1e-9)
    if "grid" not in name:
        assert [kind for kind, _ in cells] == [5] * 50
    if name.startswith("mesh") and name != "mesh.stl":
        assert_allclose(fields["T"], plane(points), atol=1e-9)


@pytest.mark.parametrize("name", ["utm32.las", "grid.tif"])
@pytest.mark.parametrize("suffix", [".nc", ".tif"])
def test_the_reference_system_is_kept(gridded, name, suffix):
    with rasterio.open(gridded(name, suffix)) as raster:
        assert (raster.crs.to_epsg(), raster.shape) == (32632, (4, 5))


def test_units_and_standard_names_are_kept(gridded):
    temperature = xr.load_dataset(gridded("stations.nc", ".nc"))["temp"]
    assert (temperature.units, temperature.standard_name) == ("degC", "air_temperature")


def test_latitude_runs_along_y(gridded):
    temperature = xr.load_dataset(gridded("lat_first.csv", ".nc"))["temp"]
    expected = 10 + 2 * (temperature.lon - 10) + 4 * (temperature.lat - 40)
    assert temperature.dims == ("lat", "lon")
    assert abs(temperature - expected).max() < 1e-9


def test_other_columns_are_kept_on_request(cli, plane_model, folder):
    cli(
        "eval",
        plane_model,
        "--at",
        CASES / "targets_named.csv",
        "--keep",
        "all",
        "-o",
        folder / "o.csv",
    )
    header, *rows = csv.reader((folder / "o.csv").read_text().splitlines())
    assert header == ["x", "y", "z", "station", "owner"]
    assert [row[3:] for row in rows] == [["A1", "north"], ["B2", "south"]]


def test_names_in_netcdf(gridded):
    assert xr.load_dataset(gridded("name_unicode.csv", ".nc"))["Глубина"].dims == ("Höhe", "Ost")
    lengths = xr.load_dataset(gridded("name_laenge_breite.csv", ".nc"))
    assert not any("units" in each.attrs for each in lengths.variables.values())


def test_names_in_csv(gridded):
    assert header_of(gridded("name_linebreak.csv", ".csv")) == ["x/m", "y, north", "Zn\n(mg/kg)"]
    assert header_of(path := gridded("name_formula.csv", ".csv")) == ["'=1+1", 'a"b', "<x>&"]
    assert hpcms.read(path)[0].columns == ["=1+1", 'a"b']


@pytest.mark.parametrize(
    ("name", "field"), [("name_control.csv", r"a\x0bb%20c"), ("name_formula.csv", "<x>&")]
)
def test_names_in_vtk(gridded, name, field):
    points, _, fields, _ = as_vtk_reads(gridded(name, ".vtu"))
    assert_allclose(fields[field], plane(points), atol=1e-9)


def test_the_report_lists_the_variables_of_a_grid(cli, folder):
    cli("fit", CASES / "stations_time.nc", "-o", folder / "m.h5", "--report", folder / "r.json")
    summary = once(lambda: json.loads((folder / "r.json").read_text())["input"])
    assert summary["values"] == ["temp_1", "temp_2", "temp_3"]
