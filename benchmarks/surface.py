"""Closed surfaces from the Stanford bunny."""

import numpy as np
from harness import DATA, Timer, main, my_rows, peak_gigabytes, start_hpcms, total

BUNNY = DATA / "stanford-bunny.obj"


def scan_of(count):
    """Return the bunny's used vertices and normals, or `count` random ones on its faces."""
    import trimesh

    mesh = trimesh.load(BUNNY, process=False)
    mesh.remove_unreferenced_vertices()
    if count is None:
        return np.array(mesh.vertices), np.array(mesh.vertex_normals)
    random = np.random.default_rng(0)
    faces = mesh.faces[random.choice(len(mesh.faces), count, p=mesh.area_faces / mesh.area)]
    weights = random.dirichlet(np.ones(3), count)[..., None]
    return tuple(
        (weights * rows[faces]).sum(axis=1) for rows in (mesh.vertices, mesh.vertex_normals)
    )


def distances_to(mesh, points):
    """Return upper bounds on the distances, from the eight triangles with the nearest centres."""
    from scipy.spatial import cKDTree
    from trimesh.triangles import closest_point

    _, nearest = cKDTree(mesh.triangles_center).query(points, 8)
    closest = [closest_point(mesh.triangles[column], points) for column in nearest.T]
    return np.linalg.norm(np.array(closest) - points, axis=2).min(axis=0)


def reconstructed(count, resolution):
    import trimesh
    from scipy.sparse.csgraph import connected_components

    hpcms = start_hpcms()
    points, normals = map(my_rows, scan_of(count))
    with Timer() as timer:
        surface = hpcms.reconstruct_surface(points, normals, resolution=resolution)
    memory, comm = total(peak_gigabytes()), surface.model.comm
    parts = (np.concatenate(comm.allgather(a)) for a in (surface.vertices, surface.triangles))
    mesh, vertices = trimesh.Trimesh(*parts, process=False), scan_of(None)[0]
    # The search for nearest points takes small triangles for degenerate ones.
    mesh.apply_scale(unit := 1000 / np.linalg.norm(np.ptp(vertices, axis=0)))
    return {
        "seconds": timer.seconds,
        "GB": memory,
        "iterations": surface.model.report_["levels"][0]["iterations"],
        **{key: surface.report_[key] for key in ("samples", "resolution", "triangles")},
        "closed": int(mesh.is_watertight and mesh.is_winding_consistent),
        "pieces": int(connected_components(mesh.edges_sparse)[0]),
        "genus": 1 - mesh.euler_number // 2,
        "off": np.quantile(distances_to(mesh, unit * vertices), 0.99) / 10,
    }


def check_mesh(bench, count, resolution):
    if not BUNNY.exists():
        print(f"skipped: set HPCMS_DATA to a folder that has {BUNNY.name}")
        return None
    run = bench.ours(reconstructed, repeats=1, count=count, resolution=resolution)
    bench.show("hpcms, two ranks", run)
    bench.target("closed", run["closed"], at_least=1)
    bench.target("pieces", run["pieces"], at_most=1)
    bench.target("99 % of the vertices within, in % of the diagonal", run["off"], at_most=0.1)
    return run


def scan(bench):
    """The scan's own vertices, with the defaults"""
    check_mesh(bench, bench.size(None, 1500), bench.size(None, 48))


def large(bench):
    """The paper's size: 750,000 samples of the distance, and a grid of 500³ nodes"""
    if run := check_mesh(bench, bench.size(251_000, 1500), bench.size(500, 48)):
        bench.target("samples", run["samples"], at_least=750_000)
        bench.target("GB over all ranks", run["GB"], at_most=16)


if __name__ == "__main__":
    main(__doc__, [scan, large])
