"""Griebel, Harbrecht and Multerer's experiments on sparse grids (their section 5), with f ≡ 1."""

import numpy as np
from harness import DATA, Timer, main, start_hpcms
from problems import sobolev_kernel

BUNNY = DATA / "stanford-bunny.obj"
# Section 5.2, from exact solves: the L² error for each m, at J = 2, 4, …, down to 10⁻⁸.
EXACT = {
    2: [3.62e-3, 4.37e-5, 2.19e-7],
    3: [5.33e-3, 9.37e-5, 4.86e-7],
    6: [1.12e-2, 3.48e-4, 6.06e-6, 1.29e-7],
}
PUBLISHED_RATE = 25 / 24  # section 5.3 predicts errors of N^(-25/24) on N points
LARGE = 50_000  # some factor must reach this size, ten times that of the largest dense level


def one(points):
    return np.ones(len(points))


def on_the_cube(m, levels, method):
    hpcms = start_hpcms()
    factor, errors = hpcms.Factor.dyadic(sobolev_kernel(hpcms, 1)), []
    nodes, weights = np.polynomial.legendre.leggauss(4)
    for level in levels:
        model = hpcms.SparseGridInterpolator([factor] * m, level, method=method).fit(one)
        squares = (model.predict_grid([(nodes + 1) / 2] * m) - 1) ** 2
        for _ in range(m):
            squares = squares @ weights / 2
        errors.append(float(squares) ** 0.5)
    return {"errors": errors}


def cubes_of(hpcms, random, _):
    factors = [
        hpcms.Factor.dyadic(sobolev_kernel(hpcms, d), [(0, 1)] * d, boundary=True)
        for d in (1, 2, 3)
    ]
    return factors, [random.uniform(0.1, 0.9, (100, d)) for d in (1, 2, 3)]


def shapes_of(hpcms, random, count):
    """Return factors and queries on the interval, the unit sphere and the bunny of side 1."""
    import trimesh
    from scipy.spatial import cKDTree

    directions = random.normal(size=(count + 100, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    mesh = trimesh.load(BUNNY, process=False)
    mesh.remove_unreferenced_vertices()
    vertices = (mesh.vertices - mesh.bounds[0]) / mesh.extents.max()
    trials = random.random((2 * count, 3)) * vertices.max(axis=0)
    # A tenth of the vertices tells inside from outside well enough, and much sooner.
    depths, nearest = cKDTree(vertices[::10]).query(trials, eps=0.2)
    offsets = trials - vertices[::10][nearest]
    is_inside = (offsets * mesh.vertex_normals[::10][nearest]).sum(axis=1) < 0
    clouds = random.random(count), directions[100:], np.r_[vertices, trials[is_inside]]
    factors = [
        hpcms.Factor.from_cloud(points, sobolev_kernel(hpcms, d), dimension=d)
        for d, points in enumerate(clouds, start=1)
    ]
    deep = trials[is_inside & (depths > 0.1)][:100] + 1e-3 * random.normal(size=3)
    return factors, [random.uniform(0.1, 0.9, 100), directions[:100], deep]


def on_three_factors(regions, count, rule, levels):
    hpcms = start_hpcms()
    factors, axes = globals()[regions](hpcms, np.random.default_rng(0), count)
    fits = []
    for level in levels:
        with Timer() as timer:
            model = hpcms.SparseGridInterpolator(factors, level, weights=rule).fit(one)
            error = float(np.sqrt(np.mean((model.predict_grid(axes) - 1) ** 2)))
        fits.append(model.report_ | {"level": level, "error": error, "seconds": timer.seconds})
    return {"fits": fits}


def table(bench):
    """Section 5.2: L² errors on the unit cube"""
    deviations = []
    for m, exact in bench.size(EXACT, {2: EXACT[2]}).items():
        levels = [2 * (1 + k) for k in range(len(exact))]
        for method in bench.size(["combination", "surplus"], ["combination"]):
            errors = bench.ours(on_the_cube, repeats=1, m=m, levels=levels, method=method)["errors"]
            print(f"m = {m}, {method}:", ", ".join(f"{error:.3g}" for error in errors))
            deviations += [abs(a / b - 1) for a, b in zip(errors, exact, strict=True)]
    bench.target("largest deviation of an error", max(deviations), at_most=0.1)


def rates(bench, regions, levels_by_rule):
    largest, case = 0, {"regions": regions, "count": bench.size(10**6, 5000)}
    for rule, levels in bench.size(levels_by_rule, {"dof": [0, 1, 2]}).items():
        run = bench.ours(on_three_factors, repeats=1, rule=rule, levels=levels, **case)
        for fit in run["fits"]:
            sizes = " × ".join(map(str, fit["factor_points"]))
            figures = {key: fit[key] for key in ("points", "error", "ridge", "seconds")}
            bench.show(f"{rule} {fit['level']}: {sizes} ", figures)
            largest = max(largest, *fit["factor_points"])
        points, errors = np.log([(fit["points"], fit["error"]) for fit in run["fits"][-3:]]).T
        rate = -np.polyfit(points, errors, 1)[0]
        print(
            f"  rate {rate:.2f} on the last three (paper: {PUBLISHED_RATE:.2f}), {run['GB']:.1f} GB"
        )
    bench.target("points of the largest factor", largest, at_least=LARGE)


def cubes(bench):
    """Section 5.3: interval × square × cube"""
    # At J = 5 the cube has 274,625 points, whose Cholesky factor needs a larger machine.
    levels, thirds = [1, 2, 3, 4], ["5/3", "8/3", "11/3", "14/3"]
    rates(bench, "cubes_of", {"accuracy": levels, "dof": thirds, "cost-benefit": levels})


def shapes(bench):
    """Section 5.4: interval × sphere × bunny"""
    if not BUNNY.exists():
        print(f"skipped: set HPCMS_DATA to a folder that has {BUNNY.name}")
        return
    # One step further, the last two rules have 97,000 points on the sphere: over 12 GB a rank.
    levels = [2, 3, 4, 5, 6]
    by_rule = {"accuracy": levels, "dof": [1, 2, 3, 4], "cost-benefit": levels[:-1]}
    rates(bench, "shapes_of", by_rule)


CASES = [table, cubes, shapes]

if __name__ == "__main__":
    main(__doc__, CASES)
