"""Weights, covariates, uncertainty, validation and variograms, mostly through the commands."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.spatial.distance import cdist, pdist
from scipy.stats import norm
from support import SELF, WORLD, gathered, mine, once, sorted_rows, uniform, wave, write_table

import hpcms
from hpcms import plots
from hpcms.cli import main
from hpcms.methods import variogram
from hpcms.methods.holdout import HoldOut, Measurements, gaussian_crps
from hpcms.methods.samples import Samples

pytestmark = pytest.mark.filterwarnings("ignore::hpcms.FitWarning")

POINTS, SIGMA = uniform(200), 0.02 + 0.1 * uniform(200, 1, seed=1)[:, 0]
KERNEL = hpcms.Matern(1.5, 0.4)
KRIGING = [
    "--method",
    "kernel",
    "--kernel",
    "matern:1.5",
    "--length-scale",
    "0.4",
    "--sill",
    "0.5",
    "--nugget",
    "1",
]


def height(points):
    return np.cos(9 * points[:, 0]) * points[:, 1]


VALUES = wave(POINTS) + 2 * height(POINTS) + SIGMA * np.random.default_rng(2).normal(size=200)
FRAME = pd.DataFrame(
    {"x": POINTS[:, 0], "h": height(POINTS), "y": POINTS[:, 1], "t": VALUES, "s": SIGMA}
)


def kriging(**settings):
    return hpcms.KernelInterpolator(KERNEL, sill=0.5, nugget=1.0, **settings)


def write_frame(path, frame=FRAME):
    return write_table(path, frame.to_numpy(), ",".join(frame))


def forecasts(model, points):
    """The values and both deviations, on all ranks."""
    given = {"covariates": height(mine(points))[:, None]}
    parts = [model.predict(mine(points), **given)]
    parts += [model.standard_deviation(mine(points), noise=n, **given) for n in (False, True)]
    return gathered(np.column_stack(parts))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The file of a model with weights and a covariate."""
    folder = WORLD.bcast(tmp_path_factory.mktemp("kriging"))
    data, path = write_frame(folder / "a.csv"), folder / "m.h5"
    words = ["fit", data, "-o", path, "--sigma", "s", "--covariates", "h", *KRIGING]
    assert main(list(map(str, words))) == 0
    return path


def test_the_command_fits_what_python_does(stored, cli):
    model = kriging().fit(
        mine(POINTS), mine(VALUES), weights=mine(SIGMA**-2), covariates=mine(FRAME[["h"]].values)
    )
    queries = uniform(20, seed=3)
    assert_allclose(forecasts(hpcms.load(stored), queries), forecasts(model, queries), atol=1e-7)
    summary = json.loads(cli("info", stored, "--json").out)["input"]
    assert [summary[key] for key in ("coordinates", "values", "sigma")] == [["x", "y"], ["t"], "s"]
    assert all(word in cli("info", stored).out for word in ("covariates   h", "sill", "nugget"))


def write_as(path, frame):
    columns = {name: frame[name].to_numpy() for name in frame}
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix == ".npz":
        np.savez(path, **columns)
    elif path.suffix == ".nc":
        xr.Dataset({name: ("row", each) for name, each in columns.items()}).to_netcdf(
            path, engine="h5netcdf"
        )
    else:
        features = [
            {"geometry": {"type": "Point", "coordinates": [row.pop("x"), row.pop("y")]}}
            | {"type": "Feature", "properties": row}
            for row in frame.to_dict("records")
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


@pytest.mark.parametrize("suffix", ["parquet", "npz", "nc", "geojson"])
def test_side_columns_are_neither_coordinates_nor_values(cli, folder, suffix):
    path = folder / f"a.{suffix}"
    once(lambda: write_as(path, FRAME.rename(columns={"t": "value"})))
    words = "--sigma", "s", "--covariates", "h", "--dry-run"
    printed = cli("fit", path, "-o", folder / "m.h5", *words, *KRIGING).out
    assert "; values: value; covariates: h; sigma: s" in printed
    assert "coordinates: x, y;" in printed or "coordinates: lon, lat;" in printed


def test_a_curve_with_error_bars_and_a_grid_with_weights(cli, folder):
    curve, words = write_table(folder / "a.csv", uniform(9, 3), "x,y,dy"), ("-o", folder / "m.h5")
    assert "x; values: y; sigma: dy" in cli("fit", curve, *words, "--sigma", "dy", "--dry-run").out
    axes, cells = {"y": np.arange(6.0), "x": np.arange(5.0)}, 1 + uniform(6, 5)
    weights = np.where(cells == cells[4, 3], -1, cells)
    grid = xr.Dataset({"w": (("y", "x"), weights), "t": (("y", "x"), cells)}, axes)
    once(lambda: grid.to_netcdf(folder / "a.nc", engine="h5netcdf"))
    printed = cli("fit", folder / "a.nc", *words, "--weights", "w", status=2).err
    assert "values: t; weights: w" in printed
    assert "a.nc: w is -1 at x = 3, y = 4" in printed


@pytest.mark.parametrize("method", ["multiscale", "kernel", "quasi"])
def test_weights_go_to_every_method_and_zeros_are_counted(cli, folder, method):
    weights = np.where(np.arange(60) < 3, 0, SIGMA[:60] ** -2)
    values = np.where(np.arange(60) == 5, np.nan, wave(POINTS[:60]) + SIGMA[::-1][:60])
    weights[5] = np.nan
    data = write_table(folder / "a.csv", np.c_[POINTS[:60], values, weights], "x,y,z,w")
    words = "--weights", "w", "--method", method, *KRIGING[2:6] * (method == "kernel")
    printed = cli("fit", data, "-o", folder / "m.h5", *words).err
    assert "dropped 1 with missing values; dropped 3 with weight 0" in printed
    model = hpcms.load(folder / "m.h5")
    assert getattr(model, "smoothing", "auto") == "auto"
    again = type(model)(**model.get_params())
    again.fit(mine(POINTS[:60]), mine(values), weights=mine(weights))
    assert_allclose(model.predict(POINTS[60:70]), again.predict(POINTS[60:70]), atol=1e-6)


@pytest.mark.parametrize(
    ("flag", "cell", "shown"),
    [("--weights", "-2", "-2"), ("--weights", "NA", "missing"), ("--sigma", "0", "0")],
)
@pytest.mark.parametrize("files", [1, 2, 4])
def test_a_bad_weight_is_refused_by_its_line(cli, folder, monkeypatch, flag, cell, shown, files):
    monkeypatch.setattr("hpcms.io.tables.text_file.BLOCK_BYTES", 200)

    def write():
        for number in range(files):
            lines = ["# survey", "x,y,z,w", *(f"{x},{y},{number},1" for x, y in POINTS[:30])]
            lines[10:10] = ["", "# a remark"]
            if number == files - 1:
                lines[27] = lines[30] = f"0.5,0.25,1,{cell}"
            (folder / f"{number}.csv").write_text("\n".join(lines))

    once(write)
    printed = cli("fit", folder / "*.csv", "-o", folder / "m.h5", flag, "w", status=2).err
    assert f"{files - 1}.csv, line 28: w is {shown}" in printed
    assert "at x = 0.5, y = 0.25" in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit a.csv --weights s --sigma s", "not allowed with"),
        ("fit a.csv --weights t --values t --coords x,y", "t is chosen twice"),
        ("fit a.csv --sigma 4-5", "takes one column"),
        ("fit a.csv --covariates h", "goes with --method kernel"),
        ("fit a.csv --nugget 0", "goes with --method kernel"),
        ("fit a.csv --method kernel --nugget 1 --smoothing 0.1", "nugget"),
        ("fit a.csv --kernel matern:1.5:1:0.5+matern:0.5:3", "goes with --method kernel"),
        ("fit a.csv --kernel matern:1.5+matern:0.5", "is not matern:NU:LENGTH:SHARE"),
        ("fit a.csv --azimuth 30", "goes with --rescale"),
        ("fit a.csv --blocks", "goes with --holdout"),
        ("fit a.csv --coords x,y --holdout 0.1 --blocks 5", "all lie in one block"),
        ("fit a.csv --coords x,y --holdout 0.1 --blocks 1/1/1", "one for each of 2"),
        ("eval M --grid 5x5", "give --at with a raster"),
        ("eval M --at b.csv", "lacks the model's covariates (h)"),
        ("eval M --at a.csv --covariates h,s", "gives 2"),
        ("eval M --at a.csv --deviation --uncertainty", "leave out --deviation"),
        ("eval P --at a.csv --uncertainty", "fit it with --method kernel"),
        ("eval P --at a.csv --covariates h", "has no covariates"),
    ],
)
def test_refusals(cli, folder, monkeypatch, stored, plane_model, words, message):
    write_frame(folder / "a.csv")
    write_frame(folder / "b.csv", FRAME[["x", "y", "s"]])
    monkeypatch.chdir(folder)
    words = [{"M": stored, "P": plane_model}.get(word, word) for word in words.split()]
    assert message in cli(*words, "-o", "out.h5", status=2).err


def test_kernels_and_a_turned_anisotropy(cli, folder):
    rows = np.c_[POINTS[:50, ::-1], wave(POINTS[:50])]
    data, path = write_table(folder / "a.csv", rows, "northing,easting,z"), folder / "m.h5"
    fit = "fit", data, "-o", path, "--method", "kernel", "--coords", "1,2"
    nested = "--kernel", "matern:1.5:1e-1:0.7+matern:0.5:3e+0"
    cli(*fit, *nested, "--rescale", "3,1", "--azimuth", 30)
    model = hpcms.load(path)
    assert model.kernel == hpcms.NestedMatern(hpcms.Matern(1.5, 0.1), hpcms.Matern(0.5, 3), 0.7)
    north_east = np.array([[np.sqrt(0.75), 0.5], [-0.5, np.sqrt(0.75)]])
    assert_allclose(np.linalg.norm(model._fitted.layout.embedding(north_east), axis=1), [1 / 3, 1])
    assert "length 3 along (0.866, 0.5), azimuth 30" in cli("info", path).out
    for words, is_rough in ((), True), (("--kernel", "auto"), False):
        cli(*fit, "--length-scale", 0.5, *words)
        kernel = hpcms.load(path).report_["kernel"]
        assert (kernel["nu"] == 0.5, kernel["length_scale"]) == (is_rough, 0.5)


def test_uncertainty_at_the_rows_of_a_table(cli, folder, stored):
    queries = np.r_[uniform(9, seed=3), [[3.0, 3.0]]]
    expected, heights = forecasts(hpcms.load(stored), queries), height(queries)
    heights[2], expected[[2, 9]] = np.nan, np.nan
    at = write_table(folder / "q.csv", np.c_[heights, queries], "dem,x,y")
    words = "eval", stored, "--at", at, "--covariates", "dem", "--mask", 0.5
    for suffix in "csv", "npy", "h5", "nc", "vtu":
        cli(*words, "--uncertainty", "--gradient", "-o", folder / f"o.{suffix}")
    names, kinds = ["t", "t_deviation", "t_noisy_deviation"], ["deviation", "noisy_deviation"]
    table = pd.read_csv(folder / "o.csv")
    assert_allclose(table[names], expected, atol=1e-9)
    assert_array_equal(table["dt_dx"].isna(), table["t"].isna())
    arrays = [np.load(folder / f"o.{kind}.npy") for kind in kinds]
    assert_allclose(np.column_stack([np.load(folder / "o.npy"), *arrays]), expected, atol=1e-9)
    with h5py.File(folder / "o.h5") as file, h5py.File(folder / "o.nc") as netcdf:
        assert_allclose(np.transpose([file[n] for n in ["values", *kinds]]), expected, atol=1e-9)
        assert_allclose(np.transpose([netcdf[n] for n in names]), expected, atol=1e-9)
    fields = hpcms.read(folder / "o.vtu", ["x", "y"], names, comm=SELF)[1]
    assert_allclose(fields, expected, atol=1e-9)
    cli(*words, "--deviation", "--keep", "all", "-o", folder / "d.csv")
    table = pd.read_csv(folder / "d.csv")
    assert list(table) == ["x", "y", "t_deviation", "dem"]
    assert_allclose(table["t_deviation"], expected[:, 1], atol=1e-9)


def test_the_mask_and_the_noise_are_each_columns_own(cli, folder):
    west = np.where(POINTS[:80, 0] < 0.4, 9 * VALUES[:80], np.nan)
    data = write_table(folder / "a.csv", np.c_[POINTS[:80], VALUES[:80], west], "x,y,all,west")
    path, output = folder / "m.h5", folder / "o.csv"
    printed = cli("fit", data, "-o", path, "--values", "3,4", *KRIGING[:6], "--smoothing", 0.1).err
    assert "group        west" in printed
    cli("eval", path, "--grid", "4x3", "--mask", 0.2, "--uncertainty", "-o", output)
    table = pd.read_csv(output)
    expected = hpcms.load(path).standard_deviation(table[["x", "y"]], noise=True)
    expected[table[["all", "west"]].isna()] = np.nan
    assert_allclose(table[["all_noisy_deviation", "west_noisy_deviation"]], expected)
    assert table["west"].isna().sum() > table["all"].isna().sum()


@pytest.mark.parametrize(("given", "written"), [("tif", "nc"), ("nc", "tif"), ("tif", "vti")])
def test_a_raster_is_the_covariate_piece_by_piece(cli, folder, monkeypatch, stored, given, written):
    rasterio = pytest.importorskip("rasterio")
    monkeypatch.setattr("hpcms.methods.gridding._NUMBERS_PER_RANK", 70)
    x, y = 0.05 + 0.1 * np.arange(7), 0.85 - 0.1 * np.arange(5)
    nodes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    expected, dem = forecasts(hpcms.load(stored), nodes), height(nodes).reshape(5, 7)
    dem[1, 2], expected[9] = -9999, np.nan

    def write():
        corner = rasterio.Affine(0.1, 0, 0, 0, -0.1, 0.9)
        with rasterio.open(
            folder / "a.tif", "w", "GTiff", 7, 5, 1, None, corner, "float64"
        ) as file:
            file.write(dem, 1)
        variables = {"h": (("x", "y"), dem.T), "other": (("x", "y"), 0 * dem.T)}
        xr.Dataset(variables, {"x": x, "y": y}).to_netcdf(folder / "a.nc", engine="h5netcdf")

    once(write)
    at, output = folder / f"a.{given}", folder / f"o.{written}"
    cli("eval", stored, "--at", at, "--nodata", -9999, "--uncertainty", "-o", output)
    names = ["t", "t_deviation", "t_noisy_deviation"]
    points, fields = hpcms.read(output, None, names, comm=SELF)
    assert_allclose(np.array(fields)[cdist(nodes, points).argmin(axis=1)], expected, atol=1e-9)


def test_the_crps_is_its_integral():
    for error, deviation in (0.0, 1.0), (0.3, 0.2), (2.0, 5.0):
        below = quad(lambda x, s=deviation: norm.cdf(x / s) ** 2, -np.inf, error)[0]
        above = quad(lambda x, s=deviation: norm.sf(x / s) ** 2, error, np.inf)[0]
        assert gaussian_crps(np.array(error), np.array(deviation)) == pytest.approx(below + above)
    assert_array_equal(gaussian_crps(np.array([0, 2.0]), np.zeros(2)), [0, 2])


def held_out(points, blocks, comm=WORLD, fraction=0.2, **settings):
    """The held-out points of all ranks, the others, and the blocks' sides."""
    model = hpcms.MultiscaleInterpolator(comm=comm, **settings)
    seen, unseen = HoldOut.split(model, Measurements(points, points[:, 0]), fraction, blocks)
    out, kept = (np.concatenate(comm.allgather(each.points)) for each in (unseen.rows, seen))
    return sorted_rows(out), kept, unseen.sides


@pytest.mark.parametrize(("dim", "count"), [(1, 400), (2, 150), (2, 8000), (3, 500), (6, 500)])
def test_blocks_are_whole_and_the_same_on_any_ranks(dim, count, share):
    points = uniform(count, dim) * np.linspace(10, 6, dim) - 3
    out, kept, sides = held_out(share(points), True)
    assert_array_equal(out, held_out(points[::-1], True, SELF)[0])
    assert 0.15 < len(out) / count < 0.25
    last = np.ceil(np.ptp(points, axis=0) / sides - 1e-9) - 1
    cells = [np.minimum((each - points.min(axis=0)) // sides, last) for each in (out, kept)]
    outside, inside = ({*map(tuple, each)} for each in cells)
    assert not outside & inside
    assert count / len(outside | inside) >= 4
    assert (sides[0] == pytest.approx(np.ptp(points[:, 0]) / 40)) == (count in (400, 8000))


def test_blocks_follow_the_sphere_and_unlike_units():
    points = uniform(3000) * [20, 5] + [170, 58]
    across = np.c_[(points[:, 0] + 180) % 360 - 180, points[:, 1]]
    out, _, sides = held_out(mine(points), True, lonlat=True)
    assert_allclose(np.sort(held_out(mine(across), True, lonlat=True)[0][:, 1]), np.sort(out[:, 1]))
    one, *_ = held_out(mine(points), 1.0, fraction=0.001, lonlat=True)
    assert_allclose(np.ptp(one, axis=0), [2, 1], rtol=0.2)
    _, _, sides = held_out(mine(uniform(900) * [1, 1e4]), True, rescale="auto")
    assert sides[1] / sides[0] == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize("blocks", [None, 0.2])
def test_validation_scores_each_rows_own_forecast(cli, folder, blocks):
    extras = {"weights": SIGMA**-2, "covariates": FRAME[["h"]].to_numpy()}
    model, own = kriging(), {name: mine(each) for name, each in extras.items()}
    scores = hpcms.validate(model, mine(POINTS), mine(VALUES), holdout=0.2, blocks=blocks, **own)
    assert not hasattr(model, "report_")

    is_out = np.isin(POINTS[:, 0], held_out(mine(POINTS), blocks)[0][:, 0])
    seen, unseen = ({n: each[rows] for n, each in extras.items()} for rows in (~is_out, is_out))
    alone = kriging(comm=SELF).fit(POINTS[~is_out], VALUES[~is_out], **seen)
    errors = np.abs(alone.predict(POINTS[is_out], covariates=unseen["covariates"]) - VALUES[is_out])
    deviations = alone.standard_deviation(POINTS[is_out], noise=True, **unseen)
    expected = {
        "rows": is_out.sum(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "crps": gaussian_crps(errors, deviations).mean(),
        "coverage": np.mean(errors < norm.ppf(0.975) * deviations),
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected, rel=1e-4)

    words = (
        "--sigma",
        "s",
        "--covariates",
        "h",
        "--holdout",
        0.2,
        *["--blocks", blocks] * bool(blocks),
    )
    line = cli("fit", write_frame(folder / "a.csv"), "-o", folder / "m.h5", *words, *KRIGING).out
    assert f"CRPS {scores['crps']:.4g}" in line
    assert ("in blocks of 0.2" in line) == bool(blocks)
    assert line in cli("info", folder / "m.h5").out
    assert hpcms.load(folder / "m.h5").report_["holdout"].keys() == scores.keys()


def test_validation_takes_frames_gaps_and_rotations(share):
    from scipy.spatial.transform import Rotation

    frame = FRAME.iloc[share(np.arange(200))].assign(empty=np.nan)
    with pytest.warns(hpcms.DataWarning, match="empty"):
        scores = hpcms.validate(kriging(), frame[["x", "y"]], frame[["t", "empty"]])
    assert scores["crps_by_value"] == [pytest.approx(scores["crps"]), None]
    turns = Rotation.from_rotvec(mine(POINTS)[:, [0, 1, 1]])
    scores = hpcms.validate(hpcms.QuasiInterpolator(), mine(POINTS), turns, blocks=True)
    assert "crps" not in scores
    assert scores["rmse"] < 0.2
    with pytest.raises(ValueError, match="holdout must be"):
        hpcms.validate(kriging(), mine(POINTS), mine(VALUES), holdout=0.1 + (WORLD.rank == 0))


def test_the_variogram_is_that_of_all_pairs(share):
    samples = Samples.sorted(WORLD, share(POINTS), share(VALUES[:, None]), share(SIGMA**-2))
    pairs, edges = variogram.SitePairs.of(samples, np.eye(2)[:1]), np.linspace(0, 1, 6)
    one, other = np.triu_indices(200, 1)
    lags, halves = pdist(POINTS), (VALUES[one] - VALUES[other]) ** 2 / 2
    weights = 1 / (SIGMA[one] ** 2 + SIGMA[other] ** 2)
    is_east = np.abs(POINTS[one, 0] - POINTS[other, 0]) > np.cos(np.pi / 8) * lags
    for direction, is_used in (None, True), (0, is_east):
        found = pairs.binned(edges, direction)
        classes = [is_used & (np.digitize(lags, edges) == n) for n in range(1, 6)]
        assert_array_equal(found.counts, np.sum(classes, axis=1))
        assert_allclose(
            found.semivariances, [np.average(halves, weights=weights * c) for c in classes]
        )


@pytest.mark.parametrize("is_grid", [False, True])
def test_a_sample_of_pairs_covers_all_lags_on_any_ranks(monkeypatch, is_grid):
    monkeypatch.setattr(variogram, "_SAMPLED_SITES", 200)
    points = np.argwhere(np.ones((80, 80))) / 80 if is_grid else uniform(6400)
    values = points[:, :1] + 0.1 * np.random.default_rng(3).normal(size=(6400, 1))
    edges, found = np.geomspace(0.0101, 0.51, 7), []
    for comm, share in (WORLD, mine), (SELF, np.flipud):
        samples = Samples.sorted(comm, share(points), share(values))
        found.append(variogram.SitePairs.of(samples, np.empty((0, 2))).binned(edges))
    assert_array_equal(found[0].counts, found[1].counts)
    assert_allclose(found[0].semivariances, found[1].semivariances)
    assert found[0].counts.min() > 500
    assert_allclose(found[0].semivariances, 0.01 + found[0].lags ** 2 / 4, rtol=0.2)


def test_the_pictures_show_the_models_numbers():
    model = kriging(rescale=[2, 1]).fit(mine(POINTS), mine(VALUES))
    figure = plots.variogram(model)()
    for axes, length in zip(figure.axes, [1, 1, 2, 1], strict=True):
        lines = {line.get_label().split()[0]: line.get_data() for line in axes.lines}
        lags, heights = lines["model"]
        assert_allclose(heights, 1 + 0.5 * (1 - KERNEL(lags / length)))
        assert KERNEL(np.array(lines["practical"][0]) / length) == pytest.approx(0.05)
    line = kriging().fit(mine(POINTS[:30, :1]), mine(VALUES[:30]))
    noisy, _ = plots.deviation(plots.View(line, [0], [1]))().axes[0].collections[:2]
    x, y = noisy.get_paths()[0].vertices[::100].T
    assert_allclose(
        np.abs(y - line.predict(x[:, None])), 1.96 * line.standard_deviation(x[:, None], noise=True)
    )


def test_the_last_levels_residual_has_the_covariates(stored):
    model = hpcms.load(stored)
    drawn = plots.levels(plots.View(model, [0, 0], [1, 1]))().axes[-1].collections[0].get_array()
    residuals = VALUES - forecasts(model, POINTS)[:, 0]
    assert_allclose(np.sort(drawn), np.sort(residuals), atol=1e-9)


def test_a_covariate_in_another_unit_gets_a_warning(cli, folder):
    def write():
        for name, unit in ("a", "m"), ("b", "ft"):
            dataset = xr.Dataset({name: ("row", FRAME[name][:30].to_numpy()) for name in "xyht"})
            dataset["h"].attrs["units"] = unit
            dataset.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")

    once(write)
    model = folder / "m.h5"
    cli("fit", folder / "a.nc", "-o", model, "--values", "t", "--covariates", "h", *KRIGING)
    for name in "ab":
        printed = cli("eval", model, "--at", folder / f"{name}.nc", "-o", folder / "o.csv").err
        assert ("was fitted in m" in printed) == (name == "b")


@pytest.mark.parametrize("show", ["variogram", "deviation", "levels"])
def test_a_model_with_covariates_is_drawn(cli, folder, stored, plane_model, show):
    cli("plot", stored, "--show", show, "-o", folder / "a.svg")
    assert ("covariates' means" in (folder / "a.svg").read_text()) == (show != "variogram")
    if show != "levels":
        printed = cli("plot", plane_model, "--show", show, "-o", folder / "a.svg", status=2)
        assert "--method kernel" in printed.err
