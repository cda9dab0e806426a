"""Grids, written by their usual libraries in many layouts."""

from itertools import permutations

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from files import centres_of, in_order, plane, read_all
from numpy.testing import assert_allclose, assert_array_equal
from support import once

import hpcms

FORMATS = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
X, Y = np.linspace(0, 100, 7), np.linspace(0, 60, 5)
NODES = np.stack(np.meshgrid(X, Y), axis=-1)
ROWS = in_order(NODES.reshape(-1, 2), plane(NODES).ravel())


def write_netcdf(path, variables, form="NETCDF4"):
    """Each variable is its dimensions, its numbers as stored, and optionally its attributes."""

    def write():
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, (dimensions, stored, *attributes) in variables.items():
                stored, attributes = np.asarray(stored), dict(*attributes)
                for dimension, size in zip(dimensions.split(), stored.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                options = {"fill_value": attributes.pop("_FillValue", None)}
                if chunks := attributes.pop("chunks", None):
                    options |= {"chunksizes": chunks, "zlib": True}
                variable = file.createVariable(name, stored.dtype, dimensions.split(), **options)
                variable.set_auto_maskandscale(False)
                variable.setncatts(attributes)
                variable[...] = stored

    once(write)
    return path


def random_layout(seed):
    """Variables of the field x + 10 y + 100 z, with their axes in any order and direction."""
    random = np.random.default_rng(seed)
    names = [("x", "y", "z"), ("lon", "lat", "depth"), ("easting", "northing", "height")][seed % 3]
    sizes = random.integers(2, 6, size=2 + seed % 2) if seed % 4 else [4, 4]
    axes = [np.cumsum(random.integers(1, 3, size))[:: random.choice([1, -1])] for size in sizes]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(float)
    order, field = random.permutation(len(axes)), nodes @ [1, 10, 100][: len(axes)]
    stored, attributes = field.astype(random.choice(["f4", "f8", "i4"])), {"_FillValue": -99}
    if seed % 5 < 2:
        stored = ((field - 50) * 4).astype("i2")
        attributes = {"_FillValue": -32000, "scale_factor": 0.25, "add_offset": 50.0}
    is_hole = random.random(field.shape) < 0.2
    stored[is_hole], field[is_hole] = attributes["_FillValue"], np.nan
    attributes |= {"chunks": [2] * len(axes)} if seed % 5 < 2 else {}
    variables = {n: (n, axis.astype("f4")) for n, axis in zip(names, axes, strict=False)}
    variables["v"] = " ".join(names[k] for k in order), stored.transpose(order), attributes
    return variables, in_order(nodes.reshape(-1, len(axes)), field.ravel())


@pytest.mark.parametrize("seed", range(30))
def test_any_layout_gives_the_same_rows_and_notices_truncation(folder, seed, monkeypatch):
    monkeypatch.setattr("hpcms.io.tables.arrays._BLOCK_NUMBERS", 20)
    variables, expected = random_layout(seed)
    path = write_netcdf(folder / "grid.dat", variables, FORMATS[seed % 5])
    assert_array_equal(in_order(*read_all(path)), expected)
    once(lambda: path.write_bytes(path.read_bytes()[:-8]))
    with pytest.raises(ValueError, match="truncated"):
        hpcms.read(path)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("i2", {}),
        ("f4", {}),
        ("i2", {"missing_value": np.int16([3, -7])}),
        ("f4", {"missing_value": np.float32(3), "valid_min": np.float32(-5)}),
        ("i2", {"valid_range": np.int16([-5, 90]), "scale_factor": 0.5, "add_offset": 1.0}),
        ("i1", {"_Unsigned": "true", "_FillValue": -1, "scale_factor": 2.0}),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([3, -6])}),
        ("i4", {"valid_max": np.int32(5), "add_offset": 0.5}),
    ],
)
def test_numbers_are_decoded_as_netcdf4_does(folder, form, kind, attributes):
    stored = np.array([-7, -5, -1, 0, 3, 5, 90, 100, netCDF4.default_fillvals[kind]], kind)
    path = write_netcdf(
        folder / "a.nc", {"x": ("x", np.arange(9.0)), "v": ("x", stored, attributes)}, form
    )
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert_array_equal(read_all(path)[1], expected)


def test_a_valid_range_in_floating_point_is_for_the_unpacked_numbers(folder):
    packed = {"scale_factor": 0.01, "add_offset": 270.0, "valid_range": np.float32([200, 300])}
    variables = {"x": ("x", [0.0, 1]), "v": ("x", np.int16([100, 4000]), packed)}
    assert_allclose(read_all(write_netcdf(folder / "a.nc", variables))[1], [271, np.nan])


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_times_are_columns_or_a_coordinate(folder, order):
    field = (plane(NODES) + np.arange(3.0)[:, None, None]).transpose(order)
    variables = {
        "x": ("x", X),
        "y": ("y", Y),
        "t": ("t", [0.0, 24, 48], {"units": "hours since 2000-01-01", "bounds": "t_bounds"}),
        "t_bounds": ("t two", np.zeros((3, 2))),
        "v": (" ".join("tyx"[k] for k in order), field),
    }
    path = write_netcdf(folder / "a.nc", variables)
    points, values = read_all(path)
    assert values.columns == ["v_1", "v_2", "v_3"]
    assert_allclose(values, plane(points)[:, None] + np.arange(3))
    points, values = read_all(path, ["x", "y", "t"])
    assert len(values) == field.size
    assert_allclose(values, plane(points) + points[:, 2] / 24)


def test_a_curvilinear_grid_has_its_two_dimensional_coordinates(folder):
    lonlat = NODES @ [[0.1, 0.02], [-0.03, 0.1]]
    variables = {
        "i": ("i", np.arange(7)),
        "j": ("j", np.arange(5)),
        "nav_lat": ("j i", lonlat[..., 1], {"units": "degrees_north"}),
        "nav_lon": ("j i", lonlat[..., 0], {"units": "degrees_east"}),
        "sst": ("j i", plane(lonlat), {"coordinates": "nav_lat nav_lon"}),
    }
    points, values = read_all(write_netcdf(folder / "a.nc", variables))
    assert (points.columns, len(points)) == (["nav_lon", "nav_lat"], 35)
    assert_allclose(values, plane(points))


def test_a_projection_in_kilometres_is_read_in_its_own_unit(folder):
    mapping = pyproj.CRS(32632).to_cf()
    del mapping["crs_wkt"]
    mapping["false_easting"] /= 1000
    variables = {
        "x": ("x", X + 500, {"units": "km"}),
        "y": ("y", Y + 5200, {"units": "km"}),
        "utm": ("", 0, mapping),
        "v": ("y x", plane(NODES), {"grid_mapping": "utm"}),
    }
    points, values = read_all(write_netcdf(folder / "a.nc", variables))
    assert pyproj.CRS(points.attrs["crs"]).to_epsg() == 32632
    assert_allclose(values, plane(points / 1000 - [500, 5200]))


def test_doubtful_variables_are_refused(folder):
    variables = {"x": ("x", X), "y": ("y", X), "other": ("other", X)}
    variables |= {"a": ("y x", np.eye(7)), "b": ("y x", np.eye(7)), "c": ("y other", np.eye(7))}
    path = write_netcdf(folder / "a.nc", variables)
    assert hpcms.read(path, values=["b", "A"])[1].columns == ["b", "a"]
    for coords, values, message in [
        (None, None, "several variables: give --values. They are: a, b, c"),
        (None, ["a", "c"], "differ in their coordinates"),
        (["x", "y"], "c", "not given at the coordinates"),
        ([23, 24], 1, "different dimensions"),
        (None, "d", "asks for 'd'"),
    ]:
        with pytest.raises(ValueError, match=message):
            hpcms.read(path, coords, values)


@pytest.mark.parametrize(
    ("dimensions", "axes", "message"),
    [
        ("y x", {}, "grid over y, x, and lacks coordinates"),
        ("y x", {"x": ("x", X)}, "grid over y, x, and lacks coordinates"),
        ("south_north west_east", {}, "lacks coordinates"),
        ("row column", {}, "would have 6 coordinates"),
    ],
)
def test_a_grid_without_coordinates_is_no_table(folder, dimensions, axes, message):
    path = write_netcdf(folder / "a.nc", {"v": (dimensions, plane(NODES)), **axes})
    with pytest.raises(ValueError, match=f"{message}.*--coords"):
        hpcms.read(path)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update(arrays)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed, save_hdf5])
def test_plain_arrays_form_a_grid_if_that_is_clear(folder, save):
    path, field = folder / "a.npz", plane(NODES)
    for arrays in [
        {"x": X, "y": Y, "z": field},
        {"x": X, "y": Y, "height": field.T},
        {"X": NODES[..., 0], "Y": NODES[..., 1], "f": field},
        {"xy": ROWS[:, :2], "values": ROWS[:, 2]},
    ]:
        once(lambda arrays=arrays: save(path, **arrays))
        assert_allclose(in_order(*read_all(path)), ROWS)
    x, y, z = np.meshgrid(X, Y, [0.0, 1, 5])
    once(lambda: save(path, x=x, y=y, z=z, heat=x + y * z))
    points, heat = read_all(path)
    assert_allclose(heat, points[:, 0] + points[:, 1] * points[:, 2])
    once(lambda: save(path, x=X[:5], y=Y, z=field[:, :5]))
    with pytest.raises(ValueError, match="which of its axes is which"):
        hpcms.read(path)


def write_raster(path, transform, shape=(5, 7), bands=1, kind="float64", scale=1.0, **options):
    """Write the plane at the pixels' centres, plus 1 for each later band, and with one hole."""
    centres = centres_of(transform, shape)
    field = plane(centres) + np.arange(bands)[:, None, None]
    stored = np.round(field / scale, 0 if kind[0] in "iu" else 12).astype(kind)
    stored[:, 1, 2], field[:, 1, 2] = options.setdefault("nodata", 9999), np.nan
    layout = {"driver": "GTiff", "height": shape[0], "width": shape[1], **options}

    def write():
        with rasterio.open(
            path, "w", count=bands, dtype=kind, transform=transform, **layout
        ) as file:
            file.write(stored)
            if scale != 1:
                file.scales = [scale] * bands

    once(write)
    return in_order(centres.reshape(-1, 2), field.reshape(bands, -1).T)


NORTH_UP = rasterio.Affine(10, 0, 5, 0, -10, 95)
RASTERS = {
    "plain": {},
    "square": {"shape": (6, 6)},
    "south up": {"transform": rasterio.Affine(10, 0, 5, 0, 20, 5)},
    "rotated": {"transform": rasterio.Affine(8, 6, 5, 6, -8, 95)},
    "packed": {"kind": "uint16", "scale": 0.5, "compress": "lzw"},
    "tiles": {"shape": (40, 35), "tiled": True, "blockxsize": 16, "blockysize": 16},
    "bands": {"bands": 3, "interleave": "band", "BIGTIFF": "YES", "ENDIANNESS": "BIG"},
    "ESRI": {"driver": "AAIGrid"},
    "Surfer": {"driver": "GS7BG", "nodata": 1.701410009187828e38},
}


@pytest.mark.parametrize("kind", RASTERS)
def test_rasters_give_the_centres_of_their_pixels(folder, kind):
    path = folder / "raster.dat"
    expected = write_raster(path, **{"transform": NORTH_UP, **RASTERS[kind]})
    assert_allclose(in_order(*read_all(path)), expected)
    once(lambda: path.write_bytes(path.read_bytes()[:-20]))
    with pytest.raises(ValueError, match="truncated"):
        hpcms.read(path)


@pytest.mark.parametrize("kind", ["float32", "int16", "uint8"])
def test_transparent_pixels_are_missing(folder, kind):
    def write():
        layout = {"height": 2, "width": 2, "count": 2, "transform": NORTH_UP, "alpha": "YES"}
        with rasterio.open(folder / "a.tif", "w", dtype=kind, **layout) as file:
            file.write(np.array([[[0, 0], [3, 4]], [[0, 255], [255, 255]]], kind))

    once(write)
    assert_array_equal(read_all(folder / "a.tif")[1], [np.nan, 0, 3, 4])


GRASS = "north: 2\nsouth: 0\neast:2\nwest: 0\nrows: 2\ncols: 2\n"


@pytest.mark.parametrize(
    "rest", ["* 0\n", "null: *\nmultiplier: 1.0\n* 0\n", "type: int\nnull: -9\n-9 0\n"]
)
def test_the_missing_cells_of_a_grass_grid_are_not_its_zeros(folder, rest):
    once(lambda: (folder / "a.txt").write_text(f"{GRASS}{rest}3 4\n"))
    rows = np.column_stack(read_all(folder / "a.txt"))
    assert_array_equal(rows, [[0.5, 1.5, np.nan], [1.5, 1.5, 0], [0.5, 0.5, 3], [1.5, 0.5, 4]])


ESRI = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (GRASS + "multiplier: 0.1\n", "'multiplier: 0.1'"),
        (GRASS.replace("south: 0", "south: 0:30S"), "'south: 0:30S'"),
        (GRASS.replace("west: 0", "west: 5W"), "'west: 5W'"),
        (GRASS + "5 6\n", "4 cells, and it has 6"),
        (ESRI.replace("xllcorner", "xllcenter"), "'xllcenter': use that for both"),
        ("DSAA\n2 2\n0 1\n0 1\n1 6\n5 6\n", "4 cells, and it has 6"),
    ],
)
def test_a_text_grid_that_gdal_would_misread_is_refused(folder, head, message):
    once(lambda: (folder / "a.txt").write_text(head + "1 2\n3 4\n"))
    with pytest.raises(ValueError, match=message):
        hpcms.read(folder / "a.txt")


@pytest.mark.parametrize(
    ("body", "message"),
    [("1 2\n3 x\n", "'x' among its numbers"), ("1 2 3\n4 5 6\n", "4 cells, and it has 6")],
)
def test_a_damaged_esri_grid_is_refused(folder, body, message):
    once(lambda: (folder / "a.asc").write_text(ESRI + body))
    with pytest.raises(ValueError, match=message):
        hpcms.read(folder / "a.asc")


def huge_netcdf(path, size):
    with netCDF4.Dataset(path, "w") as file:
        for axis in "xy":
            file.createDimension(axis, size)
            file.createVariable(axis, "f8", [axis], zlib=True)
        file.createVariable("z", "f4", ["y", "x"], zlib=True)


def huge_tiff(path, size):
    tiles = {"tiled": True, "blockxsize": 2**15, "blockysize": 2**15, "sparse_ok": True}
    rasterio.open(path, "w", "GTiff", size, size, 1, None, NORTH_UP, "uint8", **tiles).close()


def huge_esri(path, size):
    path.write_text(ESRI.replace(" 2", f" {size}") + "1 2\n3 4\n")


@pytest.mark.parametrize("size", [8000, 10**5, 2 * 10**6])
@pytest.mark.parametrize("write", [huge_netcdf, huge_tiff, huge_esri])
def test_a_small_file_that_declares_a_huge_grid_is_refused(folder, write, size):
    once(lambda: write(folder / "a", size))
    with pytest.raises(
        ValueError, match=r"beyond the limits|GB on a rank|declares|header says|Too large"
    ):
        hpcms.read(folder / "a")


@pytest.mark.parametrize("seed", range(8))
def test_one_fit_and_one_evaluation_fill_the_holes(cli, folder, seed):
    variables, _ = random_layout(seed)
    path = write_netcdf(folder / "holes.nc", variables, FORMATS[seed % 5])
    cli("fit", path, "-o", folder / "m.h5")
    cli("eval", folder / "m.h5", "--at", path, "-o", folder / "filled.nc")
    filled, names = xr.load_dataset(folder / "filled.nc")["v"], list(variables)[:-1]
    assert list(filled.dims) == names[::-1]
    for name in names:
        assert_array_equal(filled[name], variables[name][1])
    assert abs(filled - sum(10**k * filled[name] for k, name in enumerate(names))).max() < 1e-8
    assert filled.notnull().all()


@pytest.mark.parametrize("kind", ["plain", "south up", "rotated"])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".h5", ".csv", ".vtk", ".vti"])
def test_results_at_a_raster_are_read_back(cli, folder, kind, suffix):
    path, output = folder / "a.tif", folder / f"out{suffix}"
    expected = write_raster(path, **{"transform": NORTH_UP, **RASTERS[kind]})[:, :2]
    cli("fit", path, "-o", folder / "m.h5")
    is_refused = kind == "rotated" and suffix in (".tif", ".vti")
    cli("eval", folder / "m.h5", "--at", path, "-o", output, status=2 * is_refused)
    if not is_refused:
        assert_allclose(in_order(*read_all(output)), in_order(expected, plane(expected)))


def test_coordinates_in_radians_that_repeat_for_each_time(folder):
    angles = np.radians(np.stack([NODES, NODES]))
    variables = {
        "XLONG": ("Time j i", angles[..., 0], {"units": "radian", "standard_name": "longitude"}),
        "XLAT": ("Time j i", angles[..., 1], {"units": "radian", "standard_name": "latitude"}),
        "T2": ("Time j i", [plane(NODES), -plane(NODES)], {"coordinates": "XLONG XLAT XTIME"}),
    }
    points, values = read_all(write_netcdf(folder / "a.nc", variables))
    assert_allclose(values, plane(points)[:, None] * [1, -1])
    angles[1] += 0.01
    with pytest.raises(ValueError, match="moves in time"):
        hpcms.read(write_netcdf(folder / "a.nc", variables))
