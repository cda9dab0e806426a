"""A fixed sparse grid warns of unsuitable length scales once, and before it calls its function."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from support import cloud, mine, once, uniform

from hpcms import Factor, FitWarning, Gaussian, Matern, SparseGridInterpolator, Wendland

BOX = np.array([(0.05, 0.15), (100, 50_000), (990, 1110), (0.002, 0.004)])
X = BOX[:, 0] + np.ptp(BOX, axis=1) * uniform(200, 4)
KERNELS = [lambda scale: Matern(2.5, scale), lambda scale: Wendland(2, scale), Gaussian]


def f(x):
    return np.cos((x - BOX[:, 0]) / np.ptp(BOX, axis=1) @ [1, 0.5, 0.5, 1])


def never(x):
    raise AssertionError("the warning must come first")


def warnings_of(action, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        action(*arguments)
    return [str(warning.message) for warning in caught]


def model_of(scales, kernel=KERNELS[0], level=4, **settings):
    factors = list(map(Factor.dyadic, map(kernel, scales), BOX))
    return SparseGridInterpolator(factors, level, **settings)


def test_the_warning_comes_before_any_call(grid_method):
    model = model_of([3.0] * 4, method=grid_method)
    actions = [model.points, lambda: model.fit(never)]
    if grid_method == "combination":
        actions += [lambda: model.stream(never, mine(X)), lambda: model.fit(never, part=(1, 2))]
    for action in actions:
        with pytest.raises(FitWarning, match=r"factor 2 has 3 on a side of 4.99e\+04 \(100000 wou"):
            action()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("level", [4, 5])
def test_the_advice_mends_the_fit(kernel, level):
    scales = [0.2, 3.0, 3.0, 3.0]
    (message,) = warnings_of((model := model_of(scales, kernel, level)).fit, f)
    assert re.search("too short.*factor 2.*factor 3.*too long.*factor 4", message)
    assert np.abs(model.predict(X) - f(X)).max() > 0.5
    for number, scale in re.findall(r"factor (\d) has 3 on a side of \S+ \((\S+) would", message):
        scales[int(number) - 1] = float(scale)
    assert np.std(model_of(scales, kernel, level).fit(f).predict(X) - f(X)) < 0.05


@pytest.mark.parametrize("level", [3, 8])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_scale_that_loses_digits_is_reported_once(kernel, level):
    model = SparseGridInterpolator([Factor.dyadic(kernel(1e4))], level)
    (message,) = warnings_of(model.fit, lambda x: np.sin(3 * x[:, 0]))
    assert "loses digits" in message
    assert "factor 1 has 1e+04 on a side of 1 " in message


def test_a_short_scale_is_reported_even_if_the_finest_level_reaches():
    model = SparseGridInterpolator([Factor.dyadic(Matern(2.5, 0.1))] * 6, 5)
    (message,) = warnings_of(model.fit, lambda x: np.cos(x.mean(axis=1)))
    assert "(2 would suit it)" in message


@pytest.mark.parametrize("is_cloud", [False, True])
@pytest.mark.parametrize("scale", [0.2, 1e5])
def test_sides_that_differ_by_orders_of_magnitude(scale, is_cloud):
    kernel = Matern(2.5, scale)
    factor = Factor.from_cloud(X[:, :2], kernel) if is_cloud else Factor.dyadic(kernel, BOX[:2])
    model = SparseGridInterpolator([Factor.dyadic(Matern(2.5, 2)), factor], 2)
    (message,) = warnings_of(model.fit, lambda x: np.sin(20 * x[:, 1]))
    assert re.search(r"factor 2 has \S+ on sides of 4\.9\de\+04 and 0\.\d+ \(\d+ and 0.2 ", message)


@pytest.mark.parametrize("level", [0, 1, 3])
def test_sound_factors_get_no_warning(level):
    def paper(dim):
        return Matern(25 / 16 - dim / 2, 2 * np.sqrt(dim * (25 / 8 - dim)))

    flat = np.c_[uniform(500), 1 + 1e-4 * uniform(500, 1, seed=1)]
    for factors in [
        [Factor.dyadic(paper(1))] * 10,
        [Factor.dyadic(paper(d), [(0, 1)] * d, boundary=True) for d in (1, 2)],
        [Factor.dyadic(paper(3), [(0, 1)] * 3, boundary=True)],
        [Factor.from_cloud(cloud("sphere", 500), paper(2), dimension=2)],
        [Factor.from_cloud(flat, Matern(1.5, 2), dimension=2)],
        [Factor.from_cloud(flat * [1, 1, 0], Matern(1.5, 2))],
        [Factor.dyadic(Matern(0.5, 1e6))],  # its matrix stays regular
        [Factor.dyadic(Matern(2.5, 20))] * 3,
    ]:
        SparseGridInterpolator(factors, level).points()
    # A narrow kernel suits a deep grid in few variables, and a ridge there does no harm.
    for kernel in Matern(1.5, 0.05), Matern(2.5, 10):
        SparseGridInterpolator([Factor.dyadic(kernel)], 6 + level).points()


def test_another_cause_still_gets_its_warning():
    factors = [Factor.dyadic(Matern(2.5, 1e4)), Factor.dyadic(Matern(0.5, 0.5))]
    model = SparseGridInterpolator(factors[:1] + factors[1:] * 8, 3)
    first, second = warnings_of(model.fit, lambda x: 100 + x.sum(axis=1))
    assert "loses digits" in first
    assert "subtract the mean" in second


def test_the_commands_warn_once(cli, folder):
    job = folder / "job.toml"
    text = 'level = {}\n[[factor]]\nrepeat = {}\nkernel = "matern:2.5"\nlength_scale = 3\n'
    once(lambda: job.write_text(text.format(3, 2) + "bounds = [100, 50000]\n"))
    once(lambda: np.save(folder / "v.npy", np.ones(49)))
    for action, *more in [
        ["plan"],
        ["plan", "--json"],
        ["points", "-o", folder / "p.csv"],
        ["fit", "--dry-run", "-o", folder / "m.h5"],
        ["fit", "--data", folder / "v.npy", "-o", folder / "m.h5"],
    ]:
        log = cli("sparse-grid", action, job, *more).err
        assert log.count("warning") == log.count("factor 1 has 3 on a side of 4.99e+04") == 1
    for level, count in (60, 1), (12, 64):  # grids that no machine holds can still be planned
        once(partial(job.write_text, text.format(level, count) + "bounds = [0, 1e6]\n"))
        cli("sparse-grid", "plan", job)
