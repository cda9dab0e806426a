"""Griebel, Harbrecht and Multerer's experiments on sparse grids (their section 5), with f ≡ 1."""

import numpy as np
from harness import DATA, Timer, main, my_rows, start_hpcms
from problems import sobolev_kernel

BUNNY = DATA / "stanford-bunny.obj"
# Section 5.2, from exact solves: the L² error for each m, at J = 2, 4, …, down to 10⁻⁸.
EXACT = {
    2: [3.62e-3, 4.37e-5, 2.19e-7],
    3: [5.33e-3, 9.37e-5, 4.86e-7],
    6: [1.12e-2, 3.48e-4, 6.06e-6, 1.29e-7],
}
PUBLISHED_RATE = 25 / 24  # section 5.3 predicts errors of N^(-25/24) on N points
# Table 1: the points of levels 4 to 7 on the sphere, and of levels 1 to 6 in the bunny.
TABLE_1 = {
    2: {4: 1497, 5: 6246, 6: 24952, 7: 97224},
    3: {1: 9, 2: 58, 3: 326, 4: 1933, 5: 12482, 6: 88489},
}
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


def on_one_factor(regions, count, dim, levels):
    """The error of each level alone, with its size and its two mesh norms."""
    from scipy.spatial import cKDTree

    hpcms = start_hpcms()
    factors, axes = globals()[regions](hpcms, np.random.default_rng(0), count)
    factor, rows = factors[dim - 1], []
    for level in levels:
        model = hpcms.SparseGridInterpolator([factor], level).fit(one)
        tree = cKDTree(factor.points(level))
        rows.append(
            {
                "points": tree.n,
                "separation": tree.query(tree.data, 2)[0][:, 1].min() / 2 if tree.n > 1 else 0,
                "fill distance": tree.query(factor.points(levels[-1]))[0].max(),
                "error": float(np.sqrt(np.mean((model.predict_grid([axes[dim - 1]]) - 1) ** 2))),
            }
        )
    return {"rows": rows}


def timed_on_the_cube(m, levels):
    """From the factor's solvers to the value at one point, as the paper times it."""
    hpcms, runs = start_hpcms(), []
    for level in levels:
        with Timer() as timer:
            factor = hpcms.Factor.dyadic(sobolev_kernel(hpcms, 1))
            model = hpcms.SparseGridInterpolator([factor] * m, level).fit(one)
            model.predict(my_rows(np.full((1, m), 1 / 3)))
        runs.append((model.report_["points"], timer.seconds))
    return {"runs": runs}


def times(bench):
    """Figure 3: the time of a fit and one value, on up to 10⁹ points"""
    for m, last in bench.size({3: 10, 6: 10, 9: 10, 12: 10, 18: 8}, {3: 4}).items():
        run = bench.ours(timed_on_the_cube, repeats=1, m=m, levels=list(range(last - 3, last + 1)))
        cells = (f"{points:,} points in {seconds:.3g} s" for points, seconds in run["runs"])
        print(f"m = {m}, up to J = {last}: {'; '.join(cells)}; {run['GB']:.1f} GB", flush=True)


def table(bench):
    """Figure 4: L² errors on the unit cube"""
    deviations = []
    for m, exact in bench.size(EXACT, {2: EXACT[2]}).items():
        levels = [2 * (1 + k) for k in range(len(exact))]
        for method in bench.size(["combination", "surplus"], ["combination"]):
            errors = bench.ours(on_the_cube, repeats=1, m=m, levels=levels, method=method)["errors"]
            print(f"m = {m}, {method}:", ", ".join(f"{error:.3g}" for error in errors))
            deviations += [abs(a / b - 1) for a, b in zip(errors, exact, strict=True)]
    bench.target("largest deviation of an error", max(deviations), at_most=0.1)


def orders(bench, regions, last_levels):
    case = {"regions": regions, "count": bench.size(10**6, 5000)}
    for dim, last in bench.size(last_levels, {2: 2}).items():
        rows = bench.ours(on_one_factor, 1, 1, dim=dim, levels=list(range(last + 1)), **case)[
            "rows"
        ]
        for level, row in enumerate(rows):
            theirs = TABLE_1.get(dim, {}).get(level) if regions == "shapes_of" else None
            bench.show(f"d = {dim}, j = {level}", row | {"the paper's points": theirs})
        order = np.log2(rows[-3]["error"] / rows[-1]["error"]) / 2
        print(f"  order {order:.2f} on the last three (paper: {3 * PUBLISHED_RATE})", flush=True)


def cube_factors(bench):
    """Figure 6: the interval, the square and the cube, each alone"""
    orders(bench, "cubes_of", {1: 8, 2: 6, 3: 4})


def shape_factors(bench):
    """Tables 1 and 2 and Figure 9: the interval, the sphere and the bunny, each alone"""
    if has_bunny():
        orders(bench, "shapes_of", {1: 9, 2: 7, 3: 6})


def rates(bench, regions, levels_by_rule):
    largest, case = 0, {"regions": regions, "count": bench.size(10**6, 5000)}
    for rule, full in levels_by_rule.items():
        levels = bench.size(full, [0, 1, 2])
        # Each rank would factor the same matrices.
        run = bench.ours(on_three_factors, 1, 1, rule=rule, levels=levels, **case)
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
    """Figure 7: interval × square × cube"""
    levels, thirds = [1, 2, 3, 4], ["5/3", "8/3", "11/3", "14/3"]
    rates(bench, "cubes_of", {"accuracy": levels, "dof": thirds, "cost-benefit": levels})


def shapes_by_accuracy(bench):
    """Figure 10: interval × sphere × bunny, with weights that equilibrate the accuracy"""
    if has_bunny():
        rates(bench, "shapes_of", {"accuracy": [2, 3, 4, 5, 6]})


def shapes_by_dof(bench):
    """The same with weights that equilibrate the degrees of freedom"""
    if has_bunny():
        rates(bench, "shapes_of", {"dof": [1, 2, 3, 4, 5]})


def shapes_by_cost_benefit(bench):
    """The same with weights that equilibrate cost and benefit"""
    if has_bunny():
        rates(bench, "shapes_of", {"cost-benefit": [2, 3, 4, 5, 6]})


def has_bunny():
    if not BUNNY.exists():
        print(f"skipped: set HPCMS_DATA to a folder that has {BUNNY.name}")
    return BUNNY.exists()


CASES = [times, table, cube_factors, cubes]
LONG_CASES = [shape_factors, shapes_by_accuracy, shapes_by_dof, shapes_by_cost_benefit]

if __name__ == "__main__":
    main(__doc__, CASES + LONG_CASES)
