import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from support import SELF, WORLD, once, uniform, wave, write_table

import hpcms
from hpcms.cli import main

POINTS = uniform(200) * [4, 2] + [-3, 10]
QUERIES = uniform(31, seed=1) * [4, 2] + [-3, 10]
X, Y = np.linspace(-2.5, 0.5, 7), np.linspace(10, 12, 5)
NODES = np.stack(np.meshgrid(X, Y), axis=-1).reshape(-1, 2)
WHERE = {"grid": ["--grid", "7x5", "--region", "-2.5/0.5/10/12"], "points": ["--at", "q.csv"]}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    home = WORLD.bcast(tmp_path_factory.mktemp("model"))
    rows = np.c_[POINTS, wave(POINTS), POINTS[:, 0] ** 2]
    data = write_table(home / "data.csv", rows, "lon,lat,u,v (m/s)")
    assert main(["fit", str(data), "--values", "3-4", "-o", str(home / "m.h5")]) == 0
    return home / "m.h5"


@pytest.fixture
def model(stored):
    return hpcms.load(stored, comm=SELF)


@pytest.fixture
def evaluate(cli, stored, folder, monkeypatch):
    monkeypatch.chdir(folder)
    # Pieces that end in the middle of a grid's rows.
    monkeypatch.setattr("hpcms.methods.gridding._NUMBERS_PER_RANK", 32)
    write_table(folder / "q.csv", np.c_[QUERIES[:, 1], np.ones(31), QUERIES[:, 0]], "LAT,id,Lon")
    return lambda *words, **expected: cli("eval", stored, *words, **expected)


def from_csv(name):
    assert np.loadtxt(name, str, delimiter=",", max_rows=1)[:5].tolist() == [
        "lon", "lat", "u", "v (m/s)", "du_dlon"
    ]  # fmt: skip
    return np.hsplit(np.loadtxt(name, delimiter=",", skiprows=1), [2, 4])


def from_npy(name):
    return None, np.load(name), np.load(name.replace(".npy", ".gradient.npy"))


def from_hdf5(name):
    with h5py.File(name) as file:
        if "points" in file:
            points = file["points"][:]
        else:
            points = np.stack(np.meshgrid(file["lon"], file["lat"]), axis=-1)
        return points, file["values"][:], file["gradient"][:]


def from_netcdf(name):
    import xarray as xr

    with xr.open_dataset(name, engine="netcdf4") as data:
        assert (data.lon.units, data.v_m_s.long_name) == ("degrees_east", "v (m/s)")
        assert_allclose(data.u.actual_range, [data.u.min(), data.u.max()])
        assert set(data.coords) == {"lon", "lat"}
        frame = data.to_dataframe(data.u.dims).reset_index()
    return frame[["lon", "lat"]], frame[["u", "v_m_s"]], frame.filter(regex="^d")


def from_vtk(name):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    reader = vtkDataSetReader() if name.endswith(".vtk") else vtkXMLGenericDataObjectReader()
    reader.SetFileName(name)
    reader.Update()
    data = reader.GetOutput()
    assert data.GetNumberOfCells() in (24, data.GetNumberOfPoints())
    u, v, du, dv = (
        vtk_to_numpy(data.GetPointData().GetArray(field))
        for field in ("u", "v (m/s)", "u_gradient", "v (m/s)_gradient")
    )
    return [data.GetPoint(n)[:2] for n in range(len(u))], np.c_[u, v], np.c_[du[:, :2], dv[:, :2]]


READERS = {"csv": from_csv, "npy": from_npy, "h5": from_hdf5, "nc": from_netcdf}
READERS |= dict.fromkeys(["vtk", "vtu"], from_vtk)


@pytest.mark.parametrize(
    ("suffix", "where"),
    [*((suffix, where) for suffix in READERS for where in WHERE), ("vti", "grid")],
)
def test_other_programs_read_what_is_written(evaluate, model, suffix, where):
    evaluate(*WHERE[where], "--gradient", "-o", f"out.{suffix}")
    points, values, gradients = once(lambda: READERS.get(suffix, from_vtk)(f"out.{suffix}"))
    expected = NODES if where == "grid" else QUERIES
    if points is not None:
        assert_allclose(np.reshape(np.array(points), (-1, 2)), expected)
    assert_allclose(np.array(values).reshape(-1, 2), model.predict(expected), atol=1e-12)
    assert_allclose(np.array(gradients).reshape(-1, 2, 2), model.gradient(expected), atol=1e-12)


def test_a_grid_in_npy_has_rows_of_constant_y(evaluate, model):
    evaluate(*WHERE["grid"], "-o", "out.npy")
    assert_allclose(np.load("out.npy"), model.predict(NODES).reshape(5, 7, 2), atol=1e-12)


@pytest.mark.parametrize(
    ("words", "x", "y"),
    [
        ("--spacing 0.5 --region -2.5/0.5/10/12", X, Y),
        ("--spacing 0.1/1 --region 0/0.3/10/10", [0, 0.1, 0.2, 0.3], [10]),
        ("--spacing 2 --region=-1,2,9.5,11.5", [-1, 1, 3], [9.5, 11.5]),
        ("--spacing 1", [-3, -2, -1, 0, 1], [10, 11, 12]),
        ("--grid 2", *np.transpose([POINTS.min(axis=0), POINTS.max(axis=0)])),
    ],
)
def test_region_and_spacing(evaluate, words, x, y):
    evaluate(*words.split(), "-o", "out.h5")
    with h5py.File("out.h5", locking=False) as file:
        assert_allclose(file["lon"], x)
        assert_allclose(file["lat"], y)


def test_a_grid_on_the_sphere_crosses_the_date_line_and_stops_at_the_pole(cli, folder):
    lonlat = uniform(100) * [20, 9] + [170, 81]
    rows = np.c_[(lonlat[:, 0] + 180) % 360 - 180, lonlat[:, 1], lonlat[:, 1]]
    cli("fit", write_table(folder / "a.csv", rows), "--lonlat", "-o", folder / "m.h5")
    for words, grid in {
        "--spacing 300m/4": "5x3 nodes, region 170/190/80/88",
        "--grid 3x2 --region 175/-175/85/90": "3x2 nodes, region 175/185/85/90",
    }.items():
        assert grid in cli("eval", folder / "m.h5", *words.split(), "-o", folder / "out.nc").err


def test_mask(evaluate):
    evaluate("--grid", "9x8", "--region", "-4/2/9/13", "--mask", 0.3, "-o", "out.csv")
    rows = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert_array_equal(np.isnan(rows[:, 2]), KDTree(POINTS).query(rows[:, :2])[0] > 0.3)


def test_queries_without_a_header_and_with_gaps_keep_their_order(evaluate, model, folder):
    rows = QUERIES.copy()
    rows[4, 1] = np.nan
    printed = evaluate("--at", write_table(folder / "p.txt", rows, ""), "-o", "out.npy")
    assert "1 rows lack a coordinate" in printed.err
    expected = model.predict(QUERIES)
    expected[4] = np.nan
    assert_allclose(np.load("out.npy"), expected, atol=1e-12)


@pytest.mark.parametrize("where", WHERE)
def test_pictures(evaluate, where):
    from matplotlib.image import imread

    evaluate(*WHERE[where], "-o", "out.png")
    pixels = imread("out.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.1).mean() > (0.15 if where == "grid" else 0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--grid 5x5 -o out.jpg", "must end in"),
        ("--grid 5x5x5 -o out.h5", "3 numbers for 2"),
        ("--grid 0x5 -o out.h5", "'0' is not"),
        ("--grid 9999999x9999999 -o out.h5", "beyond the limits"),
        ("--grid 999999x999999 -o out.h5", "GB free"),
        ("--spacing 1e-300 -o out.h5", "too fine"),
        ("--spacing 5m -o out.h5", "'5m' is not"),
        ("--grid 5 --region 1/0/0/1 -o out.h5", "backwards in lon"),
        ("--grid 5 --region 0/1 -o out.h5", "needs 4 numbers"),
        ("--at other.csv -o out.h5", "lacks the model's coordinates lon, lat"),
        ("--at q.csv --coords id -o out.h5", "has 2 coordinates"),
        ("--at q.csv -o out.vti", "holds a grid"),
        ("--at q.csv -o q.csv", "also an input"),
        ("--grid 5 -ksp_monitor -o out.h5", "takes no PETSc options"),
    ],
)
def test_bad_requests_write_nothing(evaluate, folder, words, message):
    write_table(folder / "other.csv", QUERIES, "a,b")
    assert message in evaluate(*words.split(), status=2).err
    assert sorted(path.name for path in folder.iterdir()) == ["other.csv", "q.csv"]
