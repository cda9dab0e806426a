"""Surfaces from noisy clouds beside screened Poisson, and from the Stanford bunny's clean scan."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import CORES, DATA, Timer, main, my_rows, peak_gigabytes, start_hpcms, total

BUNNY = "stanford-bunny.obj"
GENERA = {"rocker-arm.obj": 1, BUNNY: 0, "gear": 1, "cow.obj": None}
NOISE, STRAYS = 1e-3, 20
PROBES = 60_000  # points on each mesh, whose distances to the other are measured


def gear():
    """Eight teeth around a bore: flat faces, with convex and concave sharp edges."""
    import trimesh

    angles = (np.arange(8)[:, None] * np.pi / 4 + [0, 0.08, 0.35, 0.43]).ravel()
    circle, teeth = np.c_[np.cos(angles), np.sin(angles)], np.tile([0.7, 1, 1, 0.7], 8)[:, None]
    rings = [(teeth, 0.0), (teeth, 0.4), (0.3, 0.4), (0.3, 0.0)]
    vertices = np.concatenate([np.c_[r * circle, np.full(32, z)] for r, z in rings])
    here = np.arange(128).reshape(4, 32)
    beside, above = np.roll(here, -1, 1), np.roll(here, -1, 0)
    across = np.roll(beside, -1, 0)
    faces = np.stack([here, beside, across, here, across, above], axis=-1).reshape(-1, 3)
    return trimesh.Trimesh(vertices, faces, process=False)


def shape(name):
    """Return the mesh with a diagonal of 1, or None if its file is absent."""
    import trimesh

    if name != "gear" and not (DATA / name).exists():
        print(f"skipped: set HPCMS_DATA to a folder that has {name}")
        return None
    mesh = gear() if name == "gear" else trimesh.load(DATA / name, process=False)
    mesh.remove_unreferenced_vertices()
    return mesh.apply_scale(1 / np.linalg.norm(mesh.extents))


def points_on(mesh, count, seed=0):
    """Return random points on the faces, and normals that are interpolated from the vertices."""
    random = np.random.default_rng(seed)
    faces = mesh.faces[random.choice(len(mesh.faces), count, p=mesh.area_faces / mesh.area)]
    weights = random.dirichlet(np.ones(3), count)[..., None]
    return (weights * np.c_[mesh.vertices, mesh.vertex_normals][faces]).sum(axis=1)


def distances_to(mesh, points):
    """Return upper bounds in % of the diagonal, from the 12 triangles with the nearest centres."""
    from scipy.spatial import cKDTree
    from trimesh.remesh import subdivide_to_size
    from trimesh.triangles import closest_point

    vertices, faces = subdivide_to_size(mesh.vertices, mesh.faces, 0.02, 20)
    # The search for nearest points takes small triangles for degenerate ones.
    triangles, points = 1e4 * vertices[faces], 1e4 * points[:, :3]
    _, nearest = cKDTree(triangles.mean(axis=1)).query(points, 12)
    with np.errstate(all="ignore"):
        closest = [closest_point(triangles[column], points) for column in nearest.T]
    return np.nanmin(np.linalg.norm(np.array(closest) - points, axis=2), axis=0) / 100


def with_hpcms(folder, resolution=None):

    hpcms, rows = start_hpcms(), my_rows(np.load(Path(folder) / "scan.npy"))
    warnings.simplefilter("ignore", hpcms.DataWarning)
    normals = rows[:, 3:] if rows.shape[1] > 3 else None
    with Timer() as timer:
        surface = hpcms.reconstruct_surface(rows[:, :3], normals, resolution=resolution)
    memory, comm = total(peak_gigabytes()), surface.model.comm
    parts = [np.concatenate(comm.allgather(a)) for a in (surface.vertices, surface.triangles)]
    if comm.rank == 0:
        np.savez(Path(folder) / "mesh.npz", *parts)
    counts = {key: surface.report_[key] for key in ("stray_points", "samples", "resolution")}
    return {"seconds": timer.seconds, "GB": memory, **counts}


def with_poisson(folder):
    """MeshLab's defaults, for the normals and for the surface."""
    import pymeshlab

    meshes = pymeshlab.MeshSet()
    meshes.add_mesh(pymeshlab.Mesh(np.load(Path(folder) / "scan.npy")))
    with Timer() as timer:
        meshes.compute_normal_for_point_clouds()
        meshes.generate_surface_reconstruction_screened_poisson(threads=CORES)
    mesh = meshes.current_mesh()
    np.savez(Path(folder) / "mesh.npz", mesh.vertex_matrix(), mesh.face_matrix())
    return {"seconds": timer.seconds}


def measured(bench, run, folder, truth):
    """Add the topology of the mesh that the run has left, and its distances both ways."""
    import trimesh
    from scipy.sparse.csgraph import connected_components

    mesh = trimesh.Trimesh(*np.load(Path(folder) / "mesh.npz").values(), process=False)
    pieces, count = int(connected_components(mesh.edges_sparse)[0]), bench.size(PROBES, 1000)
    run |= {
        "triangles": len(mesh.faces),
        "closed": int(mesh.is_watertight and mesh.is_winding_consistent),
        "pieces": pieces,
        "genus": pieces - mesh.euler_number / 2,
    }
    for way, (source, target) in {"to": (mesh, truth), "from": (truth, mesh)}.items():
        distances = distances_to(target, points_on(source, count, seed=1))
        run[f"mean {way} the truth"] = distances.mean()
        run[f"99 % {way} the truth"] = np.quantile(distances, 0.99)
    return run


def compare(bench, name, truth, folder):
    random, (low, high) = np.random.default_rng(2), truth.bounds
    points = points_on(truth, bench.size(20_000, 3000))[:, :3]
    strays = random.uniform(low - 0.1, high + 0.1, (STRAYS, 3))
    np.save(Path(folder) / "scan.npy", np.r_[random.normal(points, NOISE), strays])
    if not bench.quick:
        bench.show(f"{name}, one rank", bench.ours(with_hpcms, ranks=1, folder=folder))
    ours = measured(bench, bench.ours(with_hpcms, folder=folder), folder, truth)
    bench.show(f"{name}, two ranks", ours)
    bench.target(f"{name}, closed", ours["closed"], at_least=1)
    bench.target(f"{name}, pieces", ours["pieces"], at_most=1)
    if GENERA[name] is not None:
        bench.target(f"{name}, error of the genus", abs(ours["genus"] - GENERA[name]), at_most=0)
    if not (peer := bench.peer(with_poisson, folder=folder)):
        return
    bench.show(f"{name}, Poisson", measured(bench, peer, folder, truth))
    if GENERA[name] is None:
        bench.target(f"{name}, genus", ours["genus"], at_most=peer["genus"])
    limits = {key: 1 for key in ours if key.endswith("truth")} | {"seconds": 1, "triangles": 2}
    for key, limit in limits.items():
        bench.target(f"{name}, {key} over Poisson's", ours[key] / peer[key], at_most=limit)


def noisy(bench):
    """Clouds without normals, with noise and stray points; distances in % of the diagonal"""
    for name in bench.size(GENERA, ["gear"]):
        if (truth := shape(name)) is not None:
            with TemporaryDirectory() as folder:
                compare(bench, name, truth, folder)


def check_bunny(bench, count, resolution):
    if (truth := shape(BUNNY)) is None:
        return None
    rows = points_on(truth, count) if count else np.c_[truth.vertices, truth.vertex_normals]
    with TemporaryDirectory() as folder:
        np.save(Path(folder) / "scan.npy", rows)
        run = bench.ours(with_hpcms, repeats=1, folder=folder, resolution=resolution)
        bench.show("hpcms, two ranks", measured(bench, run, folder, truth))
    bench.target("closed", run["closed"], at_least=1)
    bench.target("pieces", run["pieces"], at_most=1)
    off = run["99 % from the truth"]
    bench.target("99 % of the scan within, in % of the diagonal", off, at_most=0.1)
    return run


def scan(bench):
    """The bunny's own vertices and normals, with the defaults"""
    check_bunny(bench, bench.size(None, 1500), bench.size(None, 48))


def large(bench):
    """The paper's size: 750,000 samples of the distance, and a grid of 500³ nodes"""
    if run := check_bunny(bench, bench.size(530_000, 1500), bench.size(500, 48)):
        bench.target("samples", run["samples"], at_least=750_000)
        bench.target("GB over all ranks", run["GB"], at_most=16)


if __name__ == "__main__":
    main(__doc__, [noisy, scan, large])
