"""CG with local bases, choosing the kernel, and the commands for one length scale."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import SELF, franke, gathered, mine, uneven, uniform, wave, write_table

import hpcms
from hpcms import FitWarning, Gaussian, KernelInterpolator, Matern, MultiscaleInterpolator, Wendland
from hpcms.bases import LocalBasis, Localization

KERNEL = Matern(1.5, 0.2)


def process(kernel, points, noise=0.0):
    """A sample of the Gaussian process with variance 9."""
    covariance = kernel(cdist(points, points)) + noise * np.eye(len(points))
    return 3 * np.linalg.cholesky(covariance) @ np.random.default_rng(3).normal(size=len(points))


@pytest.mark.usefixtures("always_multipoles")
@pytest.mark.parametrize(
    ("operator", "preconditioner", "most"),
    [
        ("fast-sum", "auto", 12),
        ("fast-sum", "root", 60),
        ("fast-sum", "lagrange", 20),
        ("fast-sum", None, 2000),
        ("sparse", "auto", 12),
        ("sparse", Localization("lagrange", kappa=1.0), 40),
        ("samplet", "auto", 40),
    ],
    ids=str,
)
def test_trend_columns_and_gradients_match_a_dense_solve(operator, preconditioner, most):
    smoothing = 1e-5 if preconditioner else 0.1
    points, x = uniform(400), uniform(40, seed=1)
    values = np.c_[wave(points), 1e3 * franke(points) + 5]
    model = KernelInterpolator(
        KERNEL, smoothing=smoothing, operator=operator, preconditioner=preconditioner
    ).fit(uneven(points), uneven(values))
    trend = np.linalg.lstsq(np.c_[np.ones(400), points], values, None)[0]
    matrix = KERNEL(cdist(points, points)) + smoothing * np.eye(400)
    coefficients = np.linalg.solve(matrix, values - trend[0] - points @ trend[1:])

    def dense(x):
        return (KERNEL(cdist(x, points)) @ coefficients + trend[0] + x @ trend[1:]) / [1, 1e3]

    slopes = np.stack([(dense(x + step) - dense(x - step)) / 2e-5 for step in 1e-5 * np.eye(2)], -1)
    assert_allclose(gathered(model.predict(mine(x))) / [1, 1e3], dense(x), atol=1e-6)
    assert_allclose(gathered(model.gradient(mine(x))) / [[1], [1e3]], slopes, atol=1e-4)
    (level,) = model.report_["levels"]
    assert level["operator"] == operator
    assert level["iterations"] <= most
    assert ("preconditioner" in level) == bool(preconditioner)


def test_wide_kernels_need_no_matrix(share, folder, cli):
    points = uniform(3200)
    model = KernelInterpolator(Matern(0.5, 0.5)).fit(share(points), share(franke(points)))
    assert model.report_["levels"][0]["operator"] == "fast-sum"
    assert_allclose(model.predict(points[::50]), franke(points[::50]), atol=1e-7)
    model.save(folder / "m.h5")
    drawing = cli("plot", folder / "m.h5", "--show", "matrix", "-o", folder / "p.png", status=2)
    assert "without a matrix" in drawing.err


def test_petsc_options_replace_the_preconditioner():
    points = mine(uniform(200))
    options = {"pc_type": "jacobi"}
    model = KernelInterpolator(Matern(0.5, 0.1), operator="fast-sum", petsc_options=options)
    (level,) = model.fit(points, wave(points)).report_["levels"]
    assert "preconditioner" not in level
    assert level["iterations"] > 30


def test_the_quasi_interpolant_solves_nothing_global(folder):
    points, x, kernel = uniform(400), uniform(40, seed=1), Matern(0.5, 0.05)
    local = Localization("lagrange", neighbours=80)
    model = KernelInterpolator(kernel, solver="local", preconditioner=local, trend=None)
    model.fit(uneven(points), uneven(wave(points))).save(folder / "m.h5")
    stored = hpcms.load(folder / "m.h5")
    coefficients = LocalBasis(kernel, points, local, comm=SELF) @ wave(points)
    assert_allclose(stored.predict(x), kernel(cdist(x, points)) @ coefficients, atol=1e-8)
    assert stored.preconditioner == local
    assert 1e-6 < model.report_["max_misfit"] < 0.02
    with pytest.warns(FitWarning, match="larger footprints"):
        KernelInterpolator(Matern(1.5, 1.0), solver="local").fit(mine(points), mine(wave(points)))


def test_levels_are_preconditioned_only_where_it_saves_time():
    points, x = uniform(1500), uniform(40, seed=1)
    usual, wide, plain = (
        MultiscaleInterpolator(Wendland(1), **settings).fit(uneven(points), uneven(franke(points)))
        for settings in ({}, {"overlap": 16}, {"overlap": 16, "preconditioner": None})
    )
    assert not any("preconditioner" in level for level in usual.report_["levels"])
    pairs = zip(wide.report_["levels"], plain.report_["levels"], strict=False)
    gains = [b["iterations"] / a["iterations"] for a, b in pairs if "preconditioner" in a]
    assert min(gains) > 10
    assert_allclose(wide.predict(x), plain.predict(x), atol=1e-6)


@pytest.mark.parametrize(
    ("truth", "noise", "settings"),
    [
        (Matern(1.5, 0.1), 0.0, {"kernel": "auto"}),
        (Matern(0.5, 0.08), 0.0, {"kernel": Matern(0.5), "length_scale": "auto"}),
        (Gaussian(0.1), 0.05, {"kernel": Gaussian(), "length_scale": "auto", "smoothing": "auto"}),
    ],
    ids=str,
)
def test_the_settings_of_a_gaussian_process_are_recovered(truth, noise, settings):
    points = uniform(500)
    values = process(truth, points, noise)
    report = KernelInterpolator(**settings).fit(uneven(points), uneven(values)).report_
    alone = KernelInterpolator(**settings, comm=SELF).fit(points, values).report_
    assert (report["kernel"], report["smoothing"]) == (alone["kernel"], alone["smoothing"])
    assert report["kernel"].get("nu") == getattr(truth, "nu", None)
    assert report["kernel"]["length_scale"] == pytest.approx(truth.length_scale, rel=0.3)
    assert report["smoothing"] == pytest.approx(noise, rel=0.5)


@pytest.mark.parametrize("count", [1, 2, 40])
def test_a_choice_is_made_even_when_the_data_say_nothing(count):
    points = uniform(count)
    points[1:2] = points[:1] + 1e-13
    model = KernelInterpolator("auto", rescale=[1, 1]).fit(mine(points), mine(np.full(count, 7.0)))
    assert_allclose(model.predict(uniform(5, seed=1)), 7)
    assert_allclose(model.standard_deviation(points), 0, atol=1e-9)


def test_the_commands(cli, folder):
    points = uniform(90)
    data, path = write_table(folder / "a.csv", np.c_[points, franke(points)]), folder / "m.h5"
    fit = ["fit", data, "-o", path, "--method", "kernel"]
    chosen = cli(*fit, "--kernel", "matern:1.5", "--leave-one-out")
    model = hpcms.load(path)
    assert f"Matern(nu=1.5, length_scale={model.report_['kernel']['length_scale']:g})" in chosen.err
    expected = np.sqrt(np.mean(model.leave_one_out(points) ** 2))
    assert model.report_["leave_one_out"]["rmse"] == pytest.approx(expected)
    assert chosen.out in cli("info", path).out

    cli("eval", path, "--grid", "5x4", "--deviation", "-o", folder / "d.csv")
    table = np.genfromtxt(folder / "d.csv", delimiter=",", names=True)
    expected = model.standard_deviation(np.c_[table["x"], table["y"]])
    assert_allclose(table["z_deviation"], expected, rtol=1e-5)

    cli(*fit, "--length-scale", 0.3, "--operator", "fast-sum", "--preconditioner", "root")
    report = json.loads(cli("info", path, "--json").out)
    assert report["kernel"] == {"family": "matern", "nu": 0.5, "length_scale": 0.3}
    assert report["levels"][0]["preconditioner"]["kind"] == "root"
    assert "multiscale or quasi" in cli(*fit, "--overlap", 2, status=2).err
    cli(*fit[:4])
    refused = cli("eval", path, "--grid", "5x4", "--deviation", "-o", folder / "d.csv", status=2)
    assert "--method kernel" in refused.err
