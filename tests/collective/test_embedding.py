import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import cloud, franke, gathered, mine, uniform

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


@pytest.mark.parametrize(
    "settings",
    [{"lonlat": True}, {"lonlat": True, "rescale": "auto"}, {"rescale": [2, 30, 0.5]}],
    ids=str,
)
def test_gradients_are_by_the_callers_coordinates(settings):
    points, queries = (uniform(n, 3, seed=n) * [60, 40, 9] + [150, 20, 0] for n in (500, 20))
    values = on_sphere(points) + np.sin(points[:, 2] / 5)
    model = MultiscaleInterpolator(**settings).fit(mine(points), mine(values))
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
