"""Closed meshes from scans."""

import json

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from support import WORLD, gathered, mine, once, real_data, uneven, write_table

import hpcms
from hpcms import DataWarning, FitWarning, reconstruct_surface


def sphere(count=200):
    heights, angles = np.linspace(-1, 1, 2 * count + 1)[1::2], 2.399963 * np.arange(count)
    return np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(angles), np.sin(angles)], heights]


def closed(mesh, pieces=1, genus=0):
    if not isinstance(mesh, trimesh.Trimesh):
        mesh = trimesh.Trimesh(gathered(mesh.vertices), gathered(mesh.triangles), process=False)
    assert mesh.is_watertight
    assert mesh.is_winding_consistent
    assert connected_components(mesh.edges_sparse)[0] == pieces
    assert mesh.euler_number == 2 * (pieces - genus)
    return mesh


def test_a_sphere(share):
    points = sphere()
    surface = reconstruct_surface(share(3 * points + 10), share(1e200 * points), resolution=40)
    mesh = closed(surface)
    assert_allclose(np.linalg.norm(mesh.vertices - 10, axis=1), 3, rtol=0.01)
    assert mesh.volume == pytest.approx(36 * np.pi, rel=0.02)
    assert surface.report_["evaluated_nodes"] < 0.2 * 40**3
    assert_allclose(surface.model.predict([[10, 10, 12.5], [10, 13.5, 10]]), [-0.5, 0.5], atol=0.1)


def test_a_torus_and_a_ball_with_a_hole_and_inward_normals():
    u, v = np.meshgrid(np.arange(24) * np.pi / 12, np.arange(8) * np.pi / 4)
    ring = np.stack([np.cos(u), np.sin(u), 0 * u], axis=-1).reshape(-1, 3)
    outward = ring * np.cos(v).reshape(-1, 1) + np.outer(np.sin(v), [0, 0, 1])
    ball = sphere(100)[12:]
    points, normals = (
        np.r_[2 * ring + 0.6 * outward, ball + np.array([0, 0, 3])],
        np.r_[outward, ball],
    )
    surface = reconstruct_surface(uneven(points), uneven(-normals), resolution=70)
    volume = 2 * np.pi**2 * 2 * 0.6**2 + 4 * np.pi / 3
    assert closed(surface, pieces=2, genus=1).volume == pytest.approx(volume, rel=0.1)
    assert surface.report_["flipped"]


def test_smoothing_evens_out_noise():
    normals = sphere(400)
    points = normals * (1 + 0.02 * np.random.default_rng(0).normal(size=(400, 1)))
    rough, smooth = (
        reconstruct_surface(
            mine(points), mine(normals), resolution=32, noise=0, smoothing=smoothing
        )
        for smoothing in (0, 0.1)
    )
    spreads = [np.linalg.norm(closed(s).vertices, axis=1).std() for s in (rough, smooth)]
    assert spreads[1] < 0.7 * spreads[0]


def test_an_open_scan_is_closed_with_a_warning():
    points = np.c_[np.mgrid[:8, :8].reshape(2, -1).T, np.zeros(64)]
    with pytest.warns(FitWarning, match="encloses nothing"):
        closed(reconstruct_surface(mine(points), mine(0 * points + [0, 0, 1]), resolution=12))


def test_zero_normals_are_skipped_and_counted():
    points, normals = np.r_[sphere(), 0.5 * sphere(7)], np.r_[sphere(), np.zeros((7, 3))]
    with pytest.warns(DataWarning, match="skipped 7 points"):
        surface = reconstruct_surface(mine(points), mine(normals), resolution=16)
    closed(surface)
    assert (surface.report_["points"], surface.report_["zero_normals"]) == (200, 7)


@pytest.mark.parametrize(("source", "target"), [("obj", "stl"), ("stl", "ply"), ("ply", "obj")])
def test_the_command_on_meshes(source, target, cli, folder):
    ball = trimesh.creation.icosphere(2)
    scan = trimesh.Trimesh(np.r_[ball.vertices, [[9, 9, 9], [0, 0, 0]]], ball.faces, process=False)
    path, output = folder / f"scan.{source}", folder / f"mesh.{target}"
    once(lambda: bool(scan.export(path)))
    extras = ["--report", folder / "r.json", "--model", folder / "m.h5"]
    said = cli("surface", path, "-o", output, "--resolution", 20, *extras).err
    report = json.loads((folder / "r.json").read_text())
    assert (report["points"], report["vertices_without_face"]) == (162, 2 * (source != "stl"))
    assert ("skipped 2 vertices without a face" in said) == (source != "stl")
    assert closed(trimesh.load(output)).volume == pytest.approx(4 * np.pi / 3, rel=0.04)
    assert_allclose(hpcms.load(folder / "m.h5").predict(ball.vertices), 0, atol=1e-5)


@pytest.mark.parametrize("kind", ["obj", "stl", "ply"])
@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-16", "\r\n"), ("cp1252", "\r"), ("utf-8-sig", "\n")]
)
def test_text_meshes_as_editors_save_them(kind, encoding, line_end, folder):
    from hpcms.io.meshes.scans import is_mesh, read_scan

    ball, path = trimesh.creation.icosphere(1), folder / f"scan.{kind}"
    text = {
        "obj": lambda: "# café\n" + ball.export(file_type="obj"),
        "stl": lambda: ball.export(file_type="stl_ascii").replace("solid", "solid café"),
        "ply": lambda: ball.export(file_type="ply", encoding="ascii").decode(),
    }[kind]()
    once(lambda: path.write_bytes(text.replace("\n", line_end).encode(encoding)))
    assert is_mesh(WORLD, path)
    rows = gathered(read_scan(WORLD, path).rows)
    assert len(rows) == 42
    assert_allclose(
        rows[:, 3:] / np.linalg.norm(rows[:, 3:], axis=1)[:, None], rows[:, :3], atol=1e-6
    )


def test_the_command_on_points_far_from_the_origin(cli, folder):
    normals, centre = sphere(60), np.array([5e5, 4e6, 0])
    rows = np.c_[normals + centre, normals]
    lines = [f"v {x} {y} {z}\nvn {a} {b} {c}\n" for x, y, z, a, b, c in rows]
    once(lambda: (folder / "c.obj").write_text("".join(lines)))
    named = write_table(folder / "a.csv", np.c_[rows[:, ::-1], rows[:, 0]], "Nz,Ny,Nx,z,y,x,red")
    for path in (named, write_table(folder / "b.xyz", rows, ""), folder / "c.obj"):
        cli("surface", path, "-o", folder / "m.obj", "--resolution", 16)
        mesh = closed(trimesh.load(folder / "m.obj", process=False))
        assert_allclose(np.linalg.norm(mesh.vertices - centre, axis=1), 1, atol=0.03)
    assert "write an .obj file" in cli("surface", named, "-o", folder / "m.ply", status=2).err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "x,y,z,r,g,b\n0,0,0,1,1,1\n", "20 without, not 1"),
        ("a.xyz", "0 0 0\n1 0 0\n", "20 without, not 2"),
        ("a.xyz", "0 0\n1 0\n", "three coordinates"),
        ("a.obj", "v 0 0 0\nv 1 0 0\n", "20 without, not 2"),
        ("a.obj", "", "no vertices"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nf 1 2 7\n", "damaged"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "needs 4 points"),
        ("a.ply", "ply\nformat binary_little_endian 1.0\nelement face 3\nend_header\n", "damaged"),
    ],
)
def test_bad_scans_are_explained(name, content, message, cli, folder):
    once(lambda: (folder / name).write_text(content))
    assert message in cli("surface", folder / name, "-o", folder / "m.ply", status=2).err
    assert not (folder / "m.ply").exists()


def test_bad_input_is_refused_on_all_ranks():
    points, is_last = mine(sphere(30)), WORLD.rank == WORLD.size - 1
    cases = {
        "noise": lambda: reconstruct_surface(points, noise=-1 if is_last else 0),
        r"shape \(n, 3\)": lambda: reconstruct_surface(points, points[:, :2]),
        "resolution": lambda: reconstruct_surface(points, points, resolution=3 if is_last else 9),
        "lower resolution": lambda: reconstruct_surface(points, points, resolution=10**6),
    }
    if WORLD.size > 1:
        cases["a normal at each"] = lambda: reconstruct_surface(points, None if is_last else points)
    for message, action in cases.items():
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.costly
def test_a_tenth_of_the_bunny():
    from hpcms.io.meshes.scans import read_scan

    scan = read_scan(WORLD, real_data("stanford-bunny.obj"))
    rows = gathered(scan.rows)
    assert (len(rows), scan.vertices_without_face) == (34_834, 1113)
    few = mine(rows[::10])
    mesh = closed(reconstruct_surface(few[:, :3], few[:, 3:], resolution=128))
    distances, _ = cKDTree(mesh.vertices).query(rows[:, :3])
    assert np.quantile(distances, 0.99) < 0.006 * np.linalg.norm(np.ptp(rows[:, :3], axis=0))
