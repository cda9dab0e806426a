"""Scans as instruments write them: without normals, with noise, strays, holes and thin parts."""

import json
import warnings

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from support import SELF, WORLD, gathered, mine, once, real_data, uneven, write_table

from hpcms import DataWarning, FitWarning, reconstruct_surface
from hpcms.geometry import ClusterTree
from hpcms.methods.surface.scan import cleaned_scan
from hpcms.methods.surface.signed_graph import signed_components
from hpcms.methods.surface.winding import winding_numbers


def ball(count, seed=0):
    directions = np.random.default_rng(seed).normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def noisy(points, deviation):
    return np.random.default_rng(1).normal(points, deviation)


def on_faces(mesh, count):
    random = np.random.default_rng(2)
    faces = random.choice(len(mesh.faces), count, p=mesh.area_faces / mesh.area)
    points = np.einsum("ik,ikj->ij", random.dirichlet(np.ones(3), count), mesh.triangles[faces])
    return points, mesh.face_normals[faces]


def whole(surface):
    return trimesh.Trimesh(gathered(surface.vertices), gathered(surface.triangles), process=False)


def topology(mesh):
    """The number of pieces and of handles of a mesh, which must be closed."""
    assert mesh.is_watertight
    assert mesh.is_winding_consistent
    pieces = connected_components(mesh.edges_sparse)[0]
    return pieces, pieces - mesh.euler_number // 2


def cleaned(points, normals=None):
    """All points and normals as they enter the fit, and the report."""
    given = None if normals is None else mine(normals)
    scan, report = cleaned_scan(WORLD, mine(points), given, None, False, True)
    return gathered(scan.tree.points), gathered(scan.normals), report


def test_a_noisy_ball_with_strays_gives_the_same_mesh_on_any_ranks(share):
    clump = noisy(np.tile([0, 3.0, 0], (30, 1)), 0.05)
    points = np.r_[noisy(ball(1500), 0.01), [[10, 0, 0], [0, 0, 0.1], [0, 0, 1.15]], clump]
    with pytest.warns(DataWarning, match="left out 33 stray points"):
        surface = reconstruct_surface(share(points), resolution=30)
    with pytest.warns(DataWarning, match="left out 33 stray points"):
        alone = reconstruct_surface(points[::-1], resolution=30, comm=SELF)
    mesh, report = whole(surface), surface.report_
    assert topology(mesh) == (1, 0)
    assert mesh.volume == pytest.approx(4 * np.pi / 3, rel=0.01)
    assert np.linalg.norm(mesh.vertices, axis=1).std() < 0.004
    assert report["noise"] == pytest.approx(0.01, rel=0.1)
    assert (report["points"], report["stray_points"]) == (1500, 33)
    assert (report["noise"], report["samples"]) == (
        alone.report_["noise"],
        alone.report_["samples"],
    )
    assert cKDTree(alone.vertices).query(mesh.vertices)[0].max() < 1e-3


def test_a_stray_point_with_a_normal_is_left_out_unless_it_is_to_be_kept():
    points, normals = mine(np.r_[ball(300), [[4, 0, 0]]]), mine(np.r_[ball(300), [[1, 0, 0]]])
    with pytest.warns(DataWarning, match="left out 1 stray point$"):
        surface = reconstruct_surface(points, normals, resolution=20)
    assert_allclose(np.linalg.norm(whole(surface).vertices, axis=1), 1, atol=0.03)
    assert cleaned_scan(WORLD, points, normals, None, True, True)[0].tree.size == 301


@pytest.mark.parametrize(
    "shape",
    [
        trimesh.creation.box((1, 0.8, 0.025)),  # about as thin as the points are far apart
        trimesh.creation.annulus(0.45, 0.5, 0.5),
        trimesh.creation.cone(0.3, 1),
    ],
    ids=["plate", "pipe", "cone"],
)
def test_normals_point_outward_on_thin_parts_and_at_sharp_edges(shape):
    points, true_normals = on_faces(shape, 4000)
    found, normals, _ = cleaned(noisy(points, 0.001))
    cosines = (normals * true_normals[cKDTree(points).query(found)[1]]).sum(axis=1)
    assert (cosines > 0.9).mean() > 0.9
    assert (cosines < -0.5).mean() < 0.002


def test_separate_objects_a_cavity_and_a_loose_cap():
    outer = ball(2000)
    outer = outer[abs(outer[:, 2] + 0.6) > 0.13]
    points = np.r_[outer, 0.4 * ball(400, 1), 0.3 * ball(200, 2) + [2, 0, 0]]
    found, normals, _ = cleaned(points)
    radii = np.linalg.norm(found, axis=1, keepdims=True)
    expected = np.where(
        radii > 1.5, (found - [2, 0, 0]) / 0.3, np.where(radii < 0.5, -2.5, 1) * found
    )
    assert_allclose(normals, expected, atol=0.15)


@pytest.mark.parametrize(("count", "deviation"), [(3000, 0), (3000, 0.003), (12_000, 0.03)])
def test_the_noise_is_estimated_and_removed_at_any_scale(count, deviation):
    found, _, report = cleaned(1e-6 * noisy(ball(count), deviation) + 1)
    assert report["noise"] == pytest.approx(1e-6 * deviation, rel=0.2, abs=0)
    assert np.linalg.norm(1e6 * (found - 1), axis=1).std() < 0.45 * deviation + 1e-9


@pytest.mark.filterwarnings("ignore:left out 1 stray point")
def test_a_noisier_region_is_smoothed_by_its_own_noise():
    points = ball(6000)
    found, normals, _ = cleaned(noisy(points, np.where(points[:, :1] > 0.3, 0.012, 0.002)))
    errors = np.linalg.norm(found, axis=1) - 1
    assert errors[found[:, 0] > 0.5].std() < 0.005
    assert errors[found[:, 0] < 0.1].std() < 0.001
    assert ((found * normals).sum(axis=1) > 0.9).mean() > 0.99


def test_a_haze_of_strays_is_left_out():
    haze = np.random.default_rng(3).uniform(-2, 2, (600, 3))
    with pytest.warns(DataWarning, match="stray points"):
        found, normals, report = cleaned(np.r_[noisy(ball(4000), 0.003), haze])
    assert 550 < report["stray_points"] <= 600
    assert_allclose(np.linalg.norm(found[normals.any(axis=1)], axis=1), 1, atol=0.17)  # 3 spacings


def test_winding_numbers_agree_with_the_direct_sum():
    tree, _ = ClusterTree.build(WORLD, uneven(ball(1500) * [1, 0.5, 0.1]), uneven(ball(1500)))
    points = gathered(tree.points)
    elements = noisy(points, 0.1) / 200
    own = slice(tree.first, tree.first + len(tree.points))
    found = winding_numbers(tree, tree.points, elements[own], np.full(len(tree.points), 0.05))
    offsets = points - points[:, None]
    terms = (offsets * elements).sum(axis=2) / ((offsets**2).sum(axis=2) + 0.05**2) ** 1.5
    expected = terms.sum(axis=1) / (4 * np.pi)
    assert np.linalg.norm(gathered(found) - expected) < 0.05 * np.linalg.norm(expected)


def test_knife_edges_give_neither_handles_nor_stray_sheets():
    wedge = trimesh.convex.convex_hull([[1, 1, 0.2], [1, -1, -0.2], [-1, 1, -0.2], [-1, -1, 0.2]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        mesh = whole(reconstruct_surface(uneven(noisy(on_faces(wedge, 4000)[0], 0.004))))
    assert topology(mesh) == (1, 0)
    assert mesh.volume == pytest.approx(wedge.volume, rel=0.05)
    assert len(mesh.faces) < 7 * 4000


def test_a_reversed_face_and_a_reversed_object_are_reported():
    points, normals = on_faces(trimesh.creation.box(), 2000)
    points, normals = np.r_[points, 0.3 * ball(300) + [2, 0, 0]], np.r_[normals, ball(300)]
    for is_reversed in (points[:, 0] > 1, normals[:, 2] == 1):
        with pytest.warns(DataWarning, match="contradict the geometry"):
            found, mended, _ = cleaned(points, np.where(is_reversed[:, None], -normals, normals))
        assert ((mended * normals[cKDTree(points).query(found)[1]]).sum(axis=1) > 0).mean() > 0.99


def test_overlapping_objects_give_their_union():
    normals = np.r_[ball(600), ball(600, 1)]
    points = normals + np.repeat([[0, 0, 0], [1, 0, 0]], 600, axis=0)
    mesh = whole(reconstruct_surface(mine(points), mine(normals), resolution=36))
    assert topology(mesh) == (1, 0)
    assert mesh.volume == pytest.approx(9 * np.pi / 4, rel=0.02)


def test_near_duplicates_do_not_hide_the_noise():
    _, _, report = cleaned(noisy(np.tile(noisy(ball(1500), 0.01), (3, 1)), 1e-6))
    assert report["noise"] == pytest.approx(0.01, rel=0.15)


def test_profiles_that_lie_far_apart_are_a_surface():
    rings, around = np.meshgrid(np.linspace(0.1, 3.04, 25), np.linspace(0, 2 * np.pi, 600, False))
    points = np.stack(
        [np.sin(rings) * np.cos(around), np.sin(rings) * np.sin(around), np.cos(rings)]
    )
    found, normals, _ = cleaned(points.reshape(3, -1).T)
    assert ((found * normals).sum(axis=1) > 0.95).mean() > 0.98


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda normals: np.random.default_rng(0).random(normals.shape), "as colours"),
        (lambda normals: normals * np.sign(noisy(0 * normals[:, :1], 1)), "were replaced"),
        (lambda normals: normals * np.sign(normals[:, :1] + 0.5), "were replaced"),
        (lambda normals: np.r_[-normals[:3], normals[3:]], "^3 of the 1,000 normals contradict"),
    ],
    ids=["colours", "random signs", "a reversed cap", "three reversed"],
)
def test_normals_that_contradict_the_geometry_are_reported_and_replaced(spoil, message):
    with pytest.warns(DataWarning, match=message):
        found, normals, report = cleaned(ball(1000), spoil(ball(1000)))
    assert_allclose(normals, found, atol=0.05)
    assert report["contradicting_normals"] >= 3


@pytest.mark.parametrize("has_normals", [False, True])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: t[:, :1] * [1, 2, 3], "along a line"),
        (
            lambda t: np.c_[np.cos(9 * t[:, 0]), np.sin(9 * t[:, 0]), t[:, 0]] + t / 500,
            "along a line",
        ),
        (lambda t: t, "fill a volume"),
        (lambda t: noisy(0 * t, 1), "fill a volume"),
    ],
    ids=["line", "noisy helix", "cube", "blob"],
)
def test_clouds_that_are_no_surface_are_refused(make, message, has_normals):
    points = uneven(make(np.random.default_rng(0).random((2000, 3))))
    with pytest.raises(ValueError, match=message):
        reconstruct_surface(points, uneven(ball(2000)) if has_normals else None)


def test_a_line_is_refused_even_with_normals_that_suit_it():
    points = mine(np.arange(200.0)[:, None] * [1, 1, 0])
    with pytest.raises(ValueError, match="along a line"):
        reconstruct_surface(points, 0 * points + [0, 0, 1])


def test_an_open_scan_stays_open_or_is_closed(cli, folder):
    points = ball(1500)
    path = write_table(folder / "a.csv", points[points[:, 2] < 0.7], "x,y,z")
    cli("surface", path, "-o", folder / "closed.ply", "--resolution", 30)
    assert topology(trimesh.load(folder / "closed.ply")) == (1, 0)
    cli("surface", path, "-o", folder / "open.ply", "--resolution", 30, "--open")
    mesh = trimesh.load(folder / "open.ply", process=False)
    assert mesh.euler_number == 1
    assert len(np.unique(mesh.faces)) == len(mesh.vertices)
    assert mesh.area == pytest.approx(2 * np.pi * 1.7, rel=0.04)


def test_an_open_terrain_faces_up():
    plan = np.random.default_rng(0).random((1000, 2))
    points = np.c_[plan, 0.1 * np.sin(4 * plan[:, 0])]
    mesh = whole(reconstruct_surface(uneven(points), closed=False, resolution=40))
    assert_allclose(mesh.vertices[:, 2], 0.1 * np.sin(4 * mesh.vertices[:, 0]), atol=0.005)
    assert_allclose(mesh.bounds[:, :2], [[0, 0], [1, 1]], atol=0.05)
    assert mesh.face_normals[:, 2].min() > 0.8
    assert mesh.euler_number == 1


@pytest.mark.parametrize("name", ["colours.xyz", "colours.csv", "plain.xyz", "plain.obj"])
def test_the_command_estimates_normals(name, cli, folder):
    rows = np.c_[ball(300), np.random.default_rng(0).integers(256, size=(300, 3))]
    if name == "plain.obj":
        once(
            lambda: (folder / name).write_text(
                "".join(f"v {x} {y} {z}\n" for x, y, z in rows[:, :3])
            )
        )
    else:
        header = "x,y,z,r,g,b" * name.endswith("csv")
        write_table(folder / name, rows[:, : 6 if "colours" in name else 3], header)
    options = "--resolution", 20, "--report", folder / "r.json"
    said = cli("surface", folder / name, "-o", folder / "m.ply", *options).err
    assert ("look like colours" in said) == (name == "colours.xyz")
    assert json.loads((folder / "r.json").read_text())["estimated_normals"]
    mesh = trimesh.load(folder / "m.ply")
    assert_allclose(np.linalg.norm(mesh.vertices, axis=1), 1, atol=0.02)
    assert mesh.volume > 4


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize(("count", "has_normals"), [(6, True), (30, False)])
def test_scans_too_small_to_give_each_rank_a_point(count, has_normals, closed):
    points = np.r_[np.eye(3), -np.eye(3)] if has_normals else ball(count)
    normals = mine(points) if has_normals else None
    mesh = whole(reconstruct_surface(mine(points), normals, closed=closed, resolution=16))
    assert_allclose(np.linalg.norm(mesh.vertices, axis=1), 1, atol=0.3)
    assert not closed or topology(mesh) == (1, 0)


def test_signed_components_recover_planted_signs():
    random = np.random.default_rng(0)
    ends, planted = random.integers(500, size=(2, 400)), random.choice([-1, 1], 500)
    edges = np.c_[ends.T, planted[ends].prod(axis=0) * random.integers(1, 4, 400)]
    roots, signs = map(gathered, signed_components(WORLD, len(uneven(planted)), mine(edges)))
    count, labels = connected_components(coo_matrix((np.ones(400), ends), (500, 500)), False)
    assert len(set(roots)) == count
    assert_array_equal(labels[roots], labels)
    assert_array_equal(signs, planted * planted[roots])


@pytest.mark.costly
@pytest.mark.parametrize(("name", "most_handles"), [("rocker-arm.obj", 1), ("cow.obj", 8)])
def test_noisy_clouds_of_real_shapes(name, most_handles):
    truth = trimesh.load(real_data(name), process=False)
    truth.apply_scale(1 / np.linalg.norm(truth.extents))
    strays = np.random.default_rng(0).uniform(*truth.bounds, (20, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        mesh = whole(
            reconstruct_surface(mine(np.r_[noisy(on_faces(truth, 20_000)[0], 1e-3), strays]))
        )
    pieces, handles = topology(mesh)
    assert pieces == 1
    assert name == "cow.obj" or handles == 1
    assert handles <= most_handles
    assert mesh.volume == pytest.approx(truth.volume, rel=0.01)
    assert len(mesh.faces) < 6 * 20_000


@pytest.mark.filterwarnings("ignore:left out 1 stray point")  # a summit may be a terrace of one
@pytest.mark.parametrize(("seed", "step"), [(0, 0.02), (1, 0.04)])
def test_rounded_heights_are_noise_and_not_terraces(seed, step):
    places = np.random.default_rng(seed).random((2500, 2))
    heights = 0.15 * np.sin(5 * places[:, 0]) * np.cos(4 * places[:, 1])
    points = np.c_[places, np.round(heights / step) * step]
    surface = reconstruct_surface(uneven(points), closed=False)
    assert surface.report_["noise"] >= 0.99 * step / 12**0.5
    assert surface.report_["pieces"] == 1
    assert (whole(surface).face_normals[:, 2] > 0).all()


def test_an_open_strip_is_followed_only_along_the_scan():
    places = np.random.default_rng(0).random((1500, 2)) * [8, 0.2]
    surface = reconstruct_surface(uneven(np.c_[places, 0.1 * np.sin(places[:, 0])]), closed=False)
    assert whole(surface).area == pytest.approx(1.6, rel=0.2)
    assert surface.report_["evaluated_nodes"] < 20 * surface.report_["vertices"]


def test_a_part_that_the_grid_misses_is_reported():
    rod, _ = on_faces(trimesh.creation.cylinder(0.012, 1), 1500)
    with pytest.warns(FitWarning, match=r"misses \d+% of the points"):
        reconstruct_surface(uneven(np.r_[ball(1500), rod + np.array([1.3, 0, 0])]))


def test_the_normals_of_a_thin_plate_are_not_overruled():
    points, normals = on_faces(trimesh.creation.box([1, 1, 0.006]), 3000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a few at the rim
        assert cleaned(points, normals)[2]["contradicting_normals"] < 90
