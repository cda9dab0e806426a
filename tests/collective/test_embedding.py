import numpy as np
import pytest
from families import smooth_field
from numpy.testing import assert_allclose
from support import SELF, cloud, franke, gathered, mine, uniform, write_table

import hpcms
from hpcms import MultiscaleInterpolator


def on_sphere(lonlat):
    lon, lat = np.radians(lonlat[:, :2].T)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.sin(2 * x) + y * z + np.exp(y)


def globe(count):
    x, y, z = cloud("sphere", count).T
    return np.degrees(np.c_[np.arctan2(y, x), np.arcsin(z)])


def test_the_sphere_has_no_seam_and_no_special_poles(share):
    sites = globe(2000)
    queries = np.array(
        [[180, 10], [-180, 10], [179.99, -40], [0, 90], [77, 90], [5, -90], [725, 3]]
    )
    found = []
    for points in (sites, np.c_[sites[:, 0] % 360, sites[:, 1]]):
        model = MultiscaleInterpolator(lonlat=True).fit(share(points), share(on_sphere(points)))
        found.append(model.predict(queries))
    assert_allclose(found[0], on_sphere(queries), atol=2e-4)
    assert_allclose(found[0], found[1], atol=1e-6)
    assert (found[0][0], found[0][3]) == (found[0][1], found[0][4])


def test_names_of_one_place_are_one_site():
    points = np.r_[globe(50), [[180, 0], [-180, 0], [0, 90], [120, 90], [-170.3, 5], [189.7, 5]]]
    with pytest.warns(hpcms.DataWarning, match="3 rows repeat"):
        MultiscaleInterpolator(lonlat=True).fit(mine(points), mine(on_sphere(points)))


@pytest.mark.filterwarnings("ignore:.*rescale='fit'")
@pytest.mark.parametrize(
    "settings",
    [{"lonlat": True}, {"lonlat": True, "rescale": "auto"}, {"rescale": [2, 30, 0.5]}],
    ids=str,
)
def test_gradients_are_by_the_callers_coordinates(settings):
    points, queries = (uniform(n, 3, seed=n) * [60, 40, 9] + [150, 20, 0] for n in (500, 20))
    values = on_sphere(points) + np.sin(points[:, 2] / 5)
    model = MultiscaleInterpolator(hpcms.Wendland(1), **settings).fit(mine(points), mine(values))
    steps = [model.predict(queries + h) - model.predict(queries - h) for h in 1e-5 * np.eye(3)]
    assert_allclose(model.gradient(queries), np.transpose(steps) / 2e-5, atol=1e-6)


def test_axes_in_different_units_get_a_warning_and_a_cure():
    points, queries, units = uniform(1500), uniform(200, seed=1), np.array([1e-3, 1e4])
    with pytest.warns(hpcms.DataWarning, match="rescale"):
        MultiscaleInterpolator().fit(mine(points * units), mine(franke(points)))
    for rescale in ("auto", units):
        model = MultiscaleInterpolator(rescale=rescale).fit(
            mine(points * units), mine(franke(points))
        )
        assert_allclose(gathered(model.predict(mine(queries * units))), franke(queries), atol=2e-3)


def layers(points):
    across, along = (points[:, :2] @ [[-0.6, 0.8], [0.8, 0.6]]).T
    return np.sin(20 * across + np.sin(2 * along))


def test_learned_axes_are_found_stored_and_resumed(share, folder):
    points, queries = uniform(500), uniform(200, seed=1)
    model = MultiscaleInterpolator(rescale="fit")
    for _ in range(2):
        model.fit(share(points), share(layers(points)), checkpoint=folder / "kept")
    assert model.report_["resumed_levels"] == len(model.report_["levels"])
    (long, short), directions = model.report_["rescale"].values()
    assert long * short == pytest.approx(1)
    assert long > 5 * short
    assert abs(np.dot(directions[1], [-0.6, 0.8])) > 0.99
    model.save(folder / "m.h5")
    alone = MultiscaleInterpolator(rescale="fit", comm=SELF).fit(points, layers(points))
    for other in (hpcms.load(folder / "m.h5"), alone):
        assert_allclose(other.predict(queries), model.predict(queries), atol=1e-6)
    metric = np.array([[-0.6, 0.8], [0.8, 0.6]]) * [10, 1]
    true = MultiscaleInterpolator(comm=SELF).fit(points @ metric, layers(points))
    errors = [model.predict(queries), true.predict(queries @ metric)] - layers(queries)
    assert np.linalg.norm(errors[0]) < 2 * np.linalg.norm(errors[1])
    steps = [model.predict(queries + h) - model.predict(queries - h) for h in 1e-6 * np.eye(2)]
    assert_allclose(model.gradient(queries), np.transpose(steps) / 2e-6, atol=1e-4)


def test_the_command_learns_the_axes_that_it_warns_of(cli, folder):
    points = uniform(150)
    data = write_table(folder / "d.csv", np.c_[points, layers(points)])
    assert "--rescale fit" in cli("fit", data, "-o", folder / "m.h5").err
    assert "warning" not in cli("fit", data, "--rescale", "fit", "-o", folder / "m.h5").err
    assert cli("info", folder / "m.h5").out.count("axis ") == 2


def test_axes_are_learned_beside_a_noisy_column_on_a_manifold_and_on_the_sphere():
    points = uniform(500)
    noisy = layers(points) + np.random.default_rng(0).normal(size=500) / 3
    turns = np.c_[np.cos(layers(points)), np.sin(layers(points))]
    for model, values in (
        (hpcms.KernelInterpolator("auto", rescale="fit"), np.c_[noisy, layers(points)]),
        (hpcms.QuasiInterpolator(manifold="sphere", rescale="fit"), turns),
    ):
        axes = model.fit(mine(points), mine(values)).report_["rescale"]
        assert abs(np.dot(axes["directions"][1], [-0.6, 0.8])) > 0.99
    anomalies = model.anomalies()
    assert_allclose(np.sort(gathered(anomalies.points), axis=0), np.sort(points, axis=0))

    points, queries = (uniform(n, 3, seed=n) * [60, 40, 9e4] + [150, 20, 0] for n in (500, 99))
    values, expected = (on_sphere(x) + np.sin(x[:, 2] / 5e4) for x in (points, queries))
    model = MultiscaleInterpolator(lonlat=True, rescale="fit").fit(mine(points), mine(values))
    assert_allclose(model.predict(queries), expected, atol=0.02)


def waves(points):
    return np.sin(3 * points[:, 0]) + np.cos(2 * points[:, 1])


@pytest.mark.parametrize("lonlat", [False, True])
@pytest.mark.parametrize("jitter", [3e-8, 1e-4])
def test_the_jitter_of_a_flat_cloud_is_not_stretched_in_silence(jitter, lonlat):
    heights = 0.3 + jitter * np.random.default_rng(0).integers(2, size=400)
    points, queries = np.c_[uniform(400), heights], np.c_[uniform(99, seed=1), np.full(99, 0.301)]
    data = mine(points), mine(waves(points))
    for rescale in (None, "fit"):
        model = MultiscaleInterpolator(lonlat=lonlat, rescale=rescale).fit(*data)
        assert_allclose(model.predict(queries), waves(queries), atol=0.03)
    with pytest.warns(hpcms.DataWarning, match="'auto' stretches z"):
        model = MultiscaleInterpolator(lonlat=lonlat, rescale="auto").fit(*data)
    assert np.abs(model.predict(queries + np.array([0, 0, 1]))).max() < 3  # no slope along z


@pytest.mark.parametrize("tilt", [0, 0.01, 0.7])
def test_layers_are_learned_within_a_rounded_plane(tilt):
    flat, normal = uniform(600), np.array([-tilt, 0, 1]) / np.hypot(tilt, 1)
    points = np.c_[flat, 0.3 + tilt * flat[:, 0]] + 1e-7 * uniform(600, 3, seed=1)
    model = MultiscaleInterpolator(rescale="fit").fit(mine(points), mine(layers(flat)))
    axes = model.report_["rescale"]
    assert abs(normal @ axes["directions"][0]) > 0.999
    assert axes["lengths"][1] > 5 * axes["lengths"][2]
    assert_allclose(model.predict(points + 0.01 * normal), layers(flat), atol=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_bend_of_a_line_is_not_stretched(seed):
    random = np.random.default_rng(seed)
    along = random.random((int(30 * 15 ** random.random()), 1))
    points = np.c_[along, 10 ** random.uniform(-5, -1) * np.sin(random.uniform(1, 5) * along)]
    values = smooth_field(random, 1)(along)
    axes = MultiscaleInterpolator(rescale="fit").fit(mine(points), mine(values)).report_["rescale"]
    assert np.ptp(axes["lengths"]) < 1e-9 or abs(axes["directions"][0][1]) > 0.99


@pytest.mark.parametrize("rescale", ["fit", "auto", (1, 1e-9)], ids=str)
def test_a_real_slope_along_an_axis_in_a_tiny_unit_is_kept(rescale):
    points, queries, units = uniform(300), 2 * uniform(50, seed=1), np.array([1, 1e-9])
    model = MultiscaleInterpolator(rescale=rescale).fit(mine(points * units), mine(points @ [1, 2]))
    assert_allclose(model.predict(queries * units), queries @ [1, 2], atol=1e-9)


def test_equal_extents_do_not_inflate_a_constant_coordinate():
    points = np.c_[3000 * uniform(400), np.full(400, 7.0)]
    model = MultiscaleInterpolator(rescale="auto").fit(mine(points), mine(waves(points / 3000)))
    assert_allclose(model.predict(points + np.array([0, 0, 1])), waves(points / 3000), atol=1e-3)
