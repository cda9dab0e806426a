"""Orientation maps and jumps: held-out pixels of real maps, a fault, and the cost of regions."""

import warnings

import numpy as np
from harness import DATA, Timer, main, my_rows, start_hpcms
from surveys import is_absent

HELD_OUT = 0.2


def held_out_errors(points, angles, symmetry, seed):
    """The misorientations in degrees of our predictions, and of copies of the nearest pixel."""
    from scipy.spatial import cKDTree
    from scipy.spatial.transform import Rotation

    hpcms = start_hpcms()
    is_out = np.random.RandomState(seed).rand(len(points)) < HELD_OUT
    known = Rotation.from_euler("ZXZ", angles, degrees=True).as_quat()
    manifold = hpcms.manifolds.Rotations(symmetry=symmetry)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hpcms.FitWarning)  # of a phase of scattered pixels
        model = hpcms.QuasiInterpolator(manifold=manifold).fit(points[~is_out], known[~is_out])
    copied = known[~is_out][cKDTree(points[~is_out]).query(points[is_out])[1]]
    found = model.predict(points[is_out]), copied
    return np.degrees([manifold.distance(each, known[is_out]) for each in found])


def maps(bench):
    """A fifth of each phase's pixels is held out, beside a copy of the nearest pixel"""
    for name in "steel.ang", "eclogite.ctf.xz":
        if is_absent(name):
            continue
        scan, pooled = start_hpcms().OrientationMap(DATA / name), []
        for number, phase in scan.report_["phases"].items():
            own = scan.points[scan.phases == number], scan.angles[scan.phases == number]
            seeds = range(bench.size(3, 1))
            pooled.append(np.hstack([held_out_errors(*own, phase["symmetry"], s) for s in seeds]))
            bench.show(phase["name"], summary_of(pooled[-1]))
        found = summary_of(np.hstack(pooled))
        bench.show(name, found)
        bench.target(
            "median over the nearest's", found["median"] / found["nearest's"], at_most=0.95
        )
        bench.target("share over the nearest's", found["above 5°"] / found["its share"], at_most=1)


def summary_of(errors):
    medians, shares = np.median(errors, axis=1), np.mean(errors > 5, axis=1)
    return dict(
        zip(["median", "nearest's", "above 5°", "its share"], [*medians, *shares], strict=True)
    )


def faulted(x):
    """A smooth field with a fault that ends inside the unit square."""
    throw = 2 * np.maximum(0.7 - x[:, 0], 0) ** 1.5
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1]) + throw * (x[:, 1] > 0.5 + 0.1 * x[:, 0])


def fault_fit(count, jumps):
    hpcms, random = start_hpcms(), np.random.default_rng(0)
    points, along = my_rows(random.random((count, 2))), 0.6 * random.random(2000)
    across = random.choice([-1, 1], 2000) * random.uniform(1, 3, 2000) / count**0.5
    beside = np.c_[along, 0.5 + 0.1 * along + across]
    with Timer() as timer:
        model = hpcms.QuasiInterpolator(degree=1, jumps=jumps).fit(points, faulted(points))
    errors = abs(model.predict(beside) - faulted(beside))
    return {
        "seconds": timer.seconds,
        "median error": np.median(errors),
        "above 0.01": np.mean(errors > 0.01),
    }


def fault(bench):
    """Errors from one to three spacings beside a fault, with regions and without"""
    count = bench.size(10**6, 3000)
    for jumps in "auto", None:
        bench.show(f"jumps={jumps}", bench.ours(fault_fit, count=count, jumps=jumps, repeats=1))


if __name__ == "__main__":
    main(__doc__, [maps, fault])
