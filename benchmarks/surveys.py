"""The default fit's error on real surveys and on random fields: among the sites, and in gaps."""

import sys
import warnings
from importlib.util import find_spec
from time import process_time

import numpy as np
from harness import DATA, ROOT, main, start_hpcms

SEEDS = 0, 1, 2  # single splits mislead, as a hundredth of the rows may carry most of the error
ANGLES = 0, 15, 30, 45  # degrees
HELD_OUT = 0.1
HEIGHTS, FURTHER_HEIGHTS = 5000, 10_000  # of the Jacksboro fault: to fit, and to judge by
FIELD_SEED = 2027  # of draws that no test uses, and that no constant was chosen by
OURS, SMOOTHED, SPLINE = "hpcms", "smoothing auto", "thin-plate"
PROGRAMS = OURS, SMOOTHED, "Wendland(0)", SPLINE, "Delaunay"
DENSE_SPLINE, SPLINE_NEIGHBOURS = 5000, 50  # on more sites than the first, the spline is local
NEAR_SPLINE, NEAR_DEFAULT = 1.05, 1.03


def held_out(units, seed):
    """Mark the rows of a tenth of the units, which are numbered from 0."""
    return (np.random.RandomState(seed).rand(units.max() + 1) < HELD_OUT)[units]


def rows(points):
    return np.arange(len(points))


def blocks(points):
    """Squares of 1/40 of the longer side, numbered in order of x, then y."""
    cells = np.floor((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() / 40))
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def tracks(points):
    """Runs of rows with no step above 0.1°."""
    return np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) > 0.1)]


SPLITS = {"random": rows, "blocks": blocks, "tracks": tracks}


def split(table, kind, seed):
    is_unseen = held_out(SPLITS[kind](table[:, :2]), seed)
    return table[~is_unseen], table[is_unseen]


def turned(table, degrees):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return table @ [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]


def table_of(name):
    """Rows of x, y and the value."""
    if name == "jacksboro":
        from matplotlib.cbook import get_sample_data

        with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as terrain:
            heights = terrain["elevation"]
        north, east = np.indices(heights.shape).reshape(2, -1)
        return np.c_[east, -north, heights.ravel()].astype(float)
    if name.endswith(".las"):
        import laspy

        cloud = laspy.read(DATA / name)
        return np.c_[cloud.x, cloud.y, cloud.z][cloud.classification == 2]  # the ground
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)


def predict(program, points, values, queries):
    if program in PROGRAMS[:3]:
        hpcms = start_hpcms()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hpcms.DataWarning)  # of repeated sites
            model = hpcms.MultiscaleInterpolator(
                None if program in (OURS, SMOOTHED) else hpcms.Wendland(0),
                smoothing="auto" if program == SMOOTHED else 0.0,
            )
            return model.fit(points, values).predict(queries)
    from scipy import interpolate

    centre = points.mean(axis=0)  # map coordinates would cost the peers digits
    points, which = np.unique(points - centre, axis=0, return_inverse=True)
    values = np.bincount(which.ravel(), values) / np.bincount(which.ravel())
    if program == SPLINE:
        neighbours = SPLINE_NEIGHBOURS if len(points) > DENSE_SPLINE else None
        return interpolate.RBFInterpolator(points, values, neighbours)(queries - centre)
    inside = interpolate.LinearNDInterpolator(points, values)(queries - centre)
    outside = interpolate.NearestNDInterpolator(points, values)(queries - centre)
    return np.where(np.isnan(inside), outside, inside)


def compare(name, pairs):
    """Print and return each program's mean RMSE over pairs of seen and unseen rows."""
    errors, seconds = {}, {}
    start_hpcms()
    for program in PROGRAMS:
        start = process_time()
        try:
            misses = [predict(program, a[:, :2], a[:, 2], b[:, :2]) - b[:, 2] for a, b in pairs]
        except np.linalg.LinAlgError:  # a local spline on sites that all lie on one line
            misses = [np.nan]
        seconds[program] = (process_time() - start) / len(pairs)
        errors[program] = np.mean([np.sqrt(np.mean(np.square(miss))) for miss in misses])
    cells = (f"{program} {errors[program]:.4g} ({seconds[program]:.2f} s)" for program in PROGRAMS)
    print(f"{name:15} {', '.join(cells)}", flush=True)
    return errors


def is_absent(*names):
    missing = [name for name in names if not (DATA / name).exists()]
    if missing:
        print(f"skipped: {missing[0]} belongs to its authors; set HPCMS_DATA to a folder with it")
    return bool(missing)


def seeds_of(bench):
    return bench.size(SEEDS, SEEDS[:1])


def require_harmless_smoothing(bench, name, errors):
    ratio = errors[SMOOTHED] / errors[OURS]
    bench.target(f"smoothing auto over the default, {name}", ratio, at_most=NEAR_DEFAULT)


def baja(bench):
    """Ship soundings off Baja California: RMSE in metres, and CPU time to fit and predict"""
    if is_absent(name := "baja-bathymetry.csv.xz"):
        return
    table, seeds = table_of(name)[:: bench.size(1, 10)], seeds_of(bench)
    for kind, used, bound in ("random", [0], 118), ("blocks", seeds, 345), ("tracks", seeds, 310):
        errors = compare(kind, [split(table, kind, seed) for seed in used])
        bench.target(f"RMSE, {kind}", errors[OURS], at_most=bound)
        require_harmless_smoothing(bench, kind, errors)


def modis(bench):
    """Land temperatures under a cloud mask, with the axes turned: RMSE in degrees Celsius"""
    if is_absent(*(names := [f"modis-temperature-{part}.csv.xz" for part in ("train", "test")])):
        return
    tables = [table_of(name)[:: bench.size(1, 11)] for name in names]
    for angle in bench.size(ANGLES, ANGLES[:1]):
        errors = compare(f"{angle}°", [[turned(table, angle) for table in tables]])
        bench.target(f"RMSE at {angle}°", errors[OURS], at_most=1.53)
        require_harmless_smoothing(bench, f"{angle}°", errors)


def beside_the_spline(bench, splits):
    for kind, pairs in splits.items():
        errors = compare(kind, pairs)
        ratio = errors[OURS] / errors[SPLINE]
        bench.target(f"over the spline's, {kind}", ratio, at_most=NEAR_SPLINE)


def jacksboro(bench):
    """Random heights of the terrain at the Jacksboro fault: RMSE in metres"""
    table, count = table_of("jacksboro"), bench.size(HEIGHTS, 1000)
    splits = {"random": [], "blocks": []}
    for seed in seeds_of(bench):
        shuffled = table[np.random.RandomState(seed).permutation(len(table))]
        splits["random"].append((shuffled[:count], shuffled[count:][:FURTHER_HEIGHTS]))
        splits["blocks"].append(split(shuffled[:count], "blocks", seed))
    beside_the_spline(bench, splits)


def lidar(bench):
    """The ground returns of a LiDAR tile: RMSE in the tile's unit"""
    if not find_spec("laspy"):
        print("skipped: laspy is not installed")
    elif not is_absent(name := "lidar-tile.las"):
        table, seeds = table_of(name), seeds_of(bench)
        beside_the_spline(
            bench, {kind: [split(table, kind, s) for s in seeds] for kind in ("random", "blocks")}
        )


def fields(bench):
    """Gaussian random fields: RMSE over that of kriging with the true covariance"""
    sys.path.insert(0, str(ROOT / "tests"))
    from rough_fields import COVARIANCES, LAYOUTS, draw

    cases = [(name, 0.0) for name in COVARIANCES] + [("Matérn 0.5", 0.3), ("Matérn 1", 0.1)]
    print(f"{'field':15}{'noise':>6}  {'sites':10}" + "".join(f"{p:>16}" for p in PROGRAMS))
    table = []
    for number, (name, noise) in enumerate(cases):
        for place, layout in enumerate(LAYOUTS):
            keys = [[FIELD_SEED, number, place, seed] for seed in seeds_of(bench)]
            draws = [draw(name, layout, key, bench.size(2500, 400), noise) for key in keys]
            table.append(
                [
                    np.mean([d.error(predict(p, d.points, d.values, d.queries)) for d in draws])
                    for p in PROGRAMS
                ]
            )
            cells = "".join(f"{ratio:16.3f}" for ratio in table[-1])
            print(f"{name:15}{noise:6g}  {layout:10}{cells}", flush=True)
    means = np.exp(np.log(table).mean(axis=0))
    print(f"{'geometric mean':33}" + "".join(f"{mean:16.3f}" for mean in means))


if __name__ == "__main__":
    main(__doc__, [baja, modis, jacksboro, lidar, fields])
