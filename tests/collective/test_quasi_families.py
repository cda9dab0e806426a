"""Quasi-interpolation on families of awkward inputs."""

import shutil

import numpy as np
import pytest
import quasi_families
from numpy.testing import assert_allclose
from quasi_families import gaps, on_manifold, rms
from support import SELF, WORLD, cloud, franke, mine, once, square_grid, uniform, wave

import hpcms
from hpcms import QuasiInterpolator
from hpcms.geometry import ClusterTree
from hpcms.methods.quasi.neighbours import covering_radius, covering_spacing

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def track(along, sag=0.0, decimals=15):
    return (np.column_stack([along, sag * np.sin(np.pi * along)]) @ TURN).round(decimals)


def paper_rotations(points):
    x, y = points.T
    angles = 1.2 * np.sin(5 * x) - 0.1, y * y / 2 - np.sin(3 * x), 1.5 * np.cos(2 * x)
    return on_manifold("rotations", np.column_stack(angles))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("family", quasi_families.FAMILIES)
def test_a_fit_is_right_or_warns_with_reason(family, seed):
    outcome = family(100 + seed)
    assert outcome.may_warn if outcome.warned else not outcome.excesses, outcome


@pytest.mark.parametrize("seed", range(4))
def test_rotations_that_spread_beyond_a_convex_ball(seed):
    points, queries = 1.9 * uniform(3000, seed=seed) - 0.95, 1.8 * uniform(2000, seed=9) - 0.9
    model = QuasiInterpolator(manifold="rotations").fit(mine(points), mine(paper_rotations(points)))
    assert gaps("rotations", model.predict(queries), paper_rotations(queries)).max() < 0.3


@pytest.mark.parametrize("name", ["rotations", "sphere"])
@pytest.mark.filterwarnings("ignore:.*rescale='fit'")  # they turn along one direction
def test_values_that_turn_too_fast_give_a_warning(name):
    points = uniform(300)
    values = on_manifold(name, points[:, :1] * [0, 0, 30])
    with pytest.warns(hpcms.FitWarning, match="turn too fast"):
        QuasiInterpolator(manifold=name).fit(mine(points), mine(values))


def test_a_support_that_spans_a_whole_turn_gives_a_warning():
    points = np.linspace(0, 1, 200)[:, None]
    level = mine(points), mine(on_manifold("sphere", points * [0, 0, 7])), 2.0
    with pytest.warns(hpcms.FitWarning, match="misses the values"):
        QuasiInterpolator(manifold="sphere").fit_levels([level])


@pytest.mark.parametrize("kind", ["2d", "clusters", "tracks", "grid"])
def test_fill_values_are_removed_alike_on_any_number_of_ranks(kind, share):
    points = cloud(kind, 800)
    values = wave(points)
    values[::50] = 1e30
    model = QuasiInterpolator(degree=1, denoise=0.9).fit(share(points), share(values))
    alone = QuasiInterpolator(degree=1, denoise=0.9, comm=SELF).fit(points, values)
    assert_allclose(model.predict(points), wave(points), atol=0.03)
    assert_allclose(model.predict(points), alone.predict(points), atol=1e-8)


def test_a_spike_on_a_given_first_level_is_removed():
    points = uniform(1000)
    values = wave(points) + 50 * (np.arange(1000) == 3)
    levels = [(mine(points[:n]), mine(values[:n]), s) for n, s in ((100, 0.4), (1000, 0.12))]
    model = QuasiInterpolator(degree=1, denoise=0.9).fit_levels(levels)
    assert_allclose(model.predict(points), wave(points), atol=0.03)


@pytest.mark.filterwarnings("ignore:.*rescale='fit'")  # a straight jump is anisotropic
def test_a_jump_is_no_spike():
    points = uniform(2000)
    values = wave(points) + (points[:, 0] > 0.5)
    plain, denoised = (
        QuasiInterpolator(denoise=t).fit(mine(points), mine(values)).predict(points) - values
        for t in (None, 0.9)
    )
    assert np.sum(np.abs(denoised) > 0.5) <= np.sum(np.abs(plain) > 0.5) + 10


def test_a_denoising_fit_resumes(folder):
    points = uniform(400)
    values = wave(points) + 1e3 * (np.arange(400) % 40 == 0)

    def fit(checkpoint):
        model = QuasiInterpolator(degree=1, denoise=0.9)
        return model.fit(mine(points), mine(values), checkpoint=checkpoint)

    whole = fit(folder / "a")
    later = shutil.ignore_patterns("level-[3-9]*", "level-1?.*")
    resumed = fit(once(lambda: shutil.copytree(folder / "a", folder / "b", ignore=later)))
    assert resumed.report_["resumed_levels"] == 2
    assert_allclose(resumed.predict(points), whole.predict(points), atol=1e-9)


@pytest.mark.parametrize("sag", [0, 0.05])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_order_holds_on_a_rounded_track(degree, sag):
    checks, errors = 0.1 + 0.8 * uniform(200, 1)[:, 0], []
    for count in (200, 800):
        along = np.linspace(0, 1, count)
        model = QuasiInterpolator(degree=degree, multiscale=False)
        model.fit(mine(track(along, sag, 10)), mine(np.sin(9 * along)))
        errors.append(rms(model.predict(track(checks, sag)) - np.sin(9 * checks)))
    assert errors[1] < errors[0] / 4 ** (degree + 0.7)


@pytest.mark.parametrize("multiscale", [False, True])
@pytest.mark.parametrize("width", [0.2, 0.03, 1e-3])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.filterwarnings("ignore:.*inside the data's box")  # which is far wider
def test_polynomials_across_a_narrow_strip_are_reproduced(degree, width, multiscale):
    def placed(unit):
        return (unit * [1, width]) @ TURN

    unit, checks = uniform(500), 0.1 + 0.8 * uniform(50, seed=1)
    model = QuasiInterpolator(degree=degree, multiscale=multiscale)
    model.fit(mine(placed(unit)), mine((unit @ [1, 2]) ** degree))
    assert_allclose(model.predict(placed(checks)), (checks @ [1, 2]) ** degree, atol=1e-7)


@pytest.mark.parametrize("sag", [0, 0.05, 0.2])
@pytest.mark.parametrize("degree", [1, 3])
def test_beside_a_track_gradients_equal_differences_on_any_number_of_ranks(degree, sag, folder):
    along = (np.arange(300) + 0.9 * uniform(300, 1)[:, 0]) / 300
    points, values = track(along, sag, 4), np.sin(6 * along)
    queries = track(along[:280:7], sag) + 0.1 * uniform(40, seed=1) ** 3
    QuasiInterpolator(degree=degree).fit(mine(points), mine(values)).save(folder / "m.h5")
    model = hpcms.load(folder / "m.h5")
    steps = 1e-7 * np.eye(2)
    slopes = [(model.predict(queries + h) - model.predict(queries - h)) / 2e-7 for h in steps]
    assert_allclose(model.gradient(queries), np.transpose(slopes), atol=1e-4)
    alone = QuasiInterpolator(degree=degree, comm=SELF).fit(points, values)
    assert_allclose(model.predict(queries), alone.predict(queries), atol=1e-8)


@pytest.mark.parametrize("copies", [2, 3, 30])
@pytest.mark.parametrize("distance", [1e-14, 1e-7, 1e-3])
@pytest.mark.parametrize("kind", ["random", "grid"])
def test_a_clump_counts_as_one_site(kind, distance, copies):
    points = uniform(289) if kind == "random" else square_grid(4)
    clumped = np.tile(points, (copies, 1)) + distance * uniform(289 * copies, seed=1)
    one, many = (ClusterTree.sort(WORLD, mine(x))[0] for x in (points, clumped))
    assert covering_radius(many, 20) == pytest.approx(covering_radius(one, 20), rel=0.15)
    assert covering_spacing(many) == pytest.approx(covering_spacing(one), rel=0.15)


@pytest.mark.parametrize("degree", range(4))
def test_conflicting_twins_leave_the_slopes_between_the_sites(degree):
    points, queries = uniform(300), 0.1 + 0.8 * uniform(200, seed=1)
    twinned, values = np.vstack([points, points + 1e-9]), franke(points)
    plain, doubled = (
        QuasiInterpolator(degree=degree, multiscale=False).fit(mine(x), mine(v)).gradient(queries)
        for x, v in ((points, values), (twinned, np.append(values, values + 1e-4)))
    )
    assert rms(doubled - plain) < 0.1 * rms(plain)
