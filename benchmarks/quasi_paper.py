"""Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of scattered scalar- and
manifold-valued functions": its experiments."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import problems
from harness import Timer, largest, main, my_rows, start_hpcms, total

# From exact sums: the largest errors of (24) on the grids of levels 3 to 8.
MULTISCALE = [1.44e-1, 7.95e-3, 9.73e-4, 1.35e-4, 1.77e-5, 1.91e-6]
SINGLE_SCALE = [2.03e-1, 5.52e-2, 1.41e-2, 3.54e-3, 8.92e-4, 2.21e-4]

SIDE = 1.9
FIRST_FILL, RATIO = 0.375, 0.8
FILL_OF_HALTON = 1.1  # the fill distance of n points in the unit square, times √n
SUPPORT = 3  # fill distances
MANIFOLDS = {"rotations": "rotations", "tensors": "spd"}
RATIOS = (0.5, 0.6, 0.7, 0.8)  # the values of μ in our Figure 3; the paper's text names none
PUBLISHED_RATE = {"log C": -0.42, "k": 2.47}  # Figure 3
SIGMAS, THRESHOLDS = (0.01, 0.05, 0.2, 0.5, 1.0), (0.75, 0.9, 0.95)  # the ranges of section 6.5.3
# The steps of `denoise`: the paper's threshold, and our tests of levels and for spikes.
VARIANTS = {
    "plain fit": (),
    "threshold alone": ("threshold",),
    "level test alone": ("levels",),
    "both": ("threshold", "levels", "spikes"),
}
REGION = np.array([[0.1, 0.2], [0.25, 0.4]])


def check_grid(half_side):
    """The paper measures within 0.45 of the centre, at this spacing."""
    axis = np.linspace(-half_side, half_side, round(100 * half_side) + 1)
    return my_rows(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))


def halton_sites(count):
    return start_hpcms().halton(count, [-SIDE / 2] * 2, [SIDE / 2] * 2)


def halton_levels(count, ratio=RATIO):
    fills = FIRST_FILL * ratio ** np.arange(count)
    return [(halton_sites(round((FILL_OF_HALTON * SIDE / h) ** 2)), SUPPORT * h) for h in fills]


def lattice_levels(count, ratio):
    """Grids that span the domain, with at most the fill distances of the Halton levels."""
    levels = []
    for fill in FIRST_FILL * ratio ** np.arange(count):
        axis = np.linspace(-SIDE / 2, SIDE / 2, int(np.ceil(SIDE / fill / np.sqrt(2))) + 1)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        levels.append((my_rows(grid), SUPPORT * fill))
    return levels


def grid_levels(count):
    grids = {n: SIDE * (my_rows(problems.square_grid(n)) - 0.5) for n in range(2, count + 2)}
    return [(grid, 3 * SIDE / 2**n) for n, grid in grids.items()]


def distances(found, exact):
    """The geodesic ones, computed without hpcms."""
    if found.ndim == 1:
        return np.abs(found - exact)
    eigenvalues = np.linalg.eigvals(np.linalg.solve(exact, found)).astype(complex)
    is_rotation = np.allclose(exact[0] @ exact[0].T, np.eye(3))
    return np.linalg.norm(np.log(eigenvalues), axis=1) / (np.sqrt(2) if is_rotation else 1)


def errors_by_scale(field, sites, count, multiscale, degree=0, ratio=RATIO):
    """Return the largest errors with each level as the finest, and the time with the last.

    The errors are those in the paper's inner window, and those in the whole domain.
    """
    model = start_hpcms().QuasiInterpolator(degree=degree, manifold=MANIFOLDS.get(field))
    function, errors, whole = getattr(problems, field), [], []
    checks, everywhere = check_grid(0.45), check_grid(SIDE / 2)
    shrinking = {"halton": halton_levels, "lattices": lattice_levels}
    levels = grid_levels(count) if sites == "grids" else shrinking[sites](count, ratio)
    levels = [(points, function(points), support) for points, support in levels]
    # The coarsest levels cannot follow the rotations, as their errors show.
    warnings.filterwarnings("ignore", ".*most neighbours' values")
    for last in range(count):
        with Timer() as timer:
            found = model.fit_levels(levels[0 if multiscale else last : last + 1]).predict(checks)
        errors.append(largest(distances(found, function(checks)).max()))
        whole.append(largest(distances(model.predict(everywhere), function(everywhere)).max()))
    return {"seconds": timer.seconds, "errors": errors, "whole domain": whole}


def compared(bench, field, sites, count, **rivals):
    """Print the errors of multiscale Shepard and of single scales of some degrees.

    Return those in the inner window.
    """
    job = {"field": field, "sites": sites, "count": count, "repeats": 1}
    runs = {"multiscale": bench.ours(errors_by_scale, multiscale=True, **job)}
    for name, degree in rivals.items():
        runs[name] = bench.ours(errors_by_scale, multiscale=False, degree=degree, **job)
    print(f"{field:9}", *(f"{name:>11}" for name in 2 * list(runs)), " (window, whole domain)")
    columns = [run[key] for key in ("errors", "whole domain") for run in runs.values()]
    for level, errors in enumerate(zip(*columns, strict=True), 1):
        print(f"{level:9}", *(f"{error:11.2e}" for error in errors))
    print(f"{'seconds':9}", *(f"{run['seconds']:11.3f}" for run in runs.values()))
    many, one = (runs[name]["whole domain"][-1] for name in ("multiscale", "single"))
    bench.target("gain in the whole domain", one / many, at_least=1)
    return [np.array(run["errors"]) for run in runs.values()]


def order(errors):
    """In the fill distance, over the later half of the Halton levels."""
    later = np.log(errors[len(errors) // 2 :])
    return np.polyfit(np.arange(len(later)) * np.log(RATIO), later, 1)[0]


def table(bench):
    """(24) on grids, against exact sums"""
    count = bench.size(7, 4)
    found = np.array(compared(bench, "waves", "grids", count, single=0))[:, 1:]
    deviations = found / np.array([MULTISCALE, SINGLE_SCALE])[:, : count - 1] - 1
    bench.target("largest deviation of an error", np.abs(deviations).max(), at_most=0.02)


def scales(bench):
    """Many scales against one on Halton points, for (23), (24), (29) and (30)"""
    for field in bench.size(("bump", "waves", "rotations", "tensors"), ("tensors",)):
        many, one = compared(bench, field, "halton", bench.size(14, 4), single=0)
        print(f"  orders: {order(many):.2f} and {order(one):.2f}")
        bench.target("gain on the last level", one[-1] / many[-1], at_least=2)


def ratios(bench):
    """Figure 3: the error of (24) on grids falls by C μ^k with each level"""
    chosen, finest = bench.size(RATIOS, RATIOS[:2]), bench.size(0.02, 0.1)
    slopes = {"errors": [], "whole domain": []}
    for ratio in chosen:
        count = 1 + round(np.log(finest / FIRST_FILL) / np.log(ratio))
        job = {"field": "waves", "sites": "lattices", "count": count, "multiscale": True}
        run = bench.ours(errors_by_scale, 1, 1, ratio=ratio, **job)
        for key, where in zip(slopes, ("window", "whole domain"), strict=True):
            slopes[key].append(slope := np.polyfit(range(count), np.log(run[key]), 1)[0])
            errors = " ".join(f"{error:.1e}" for error in run[key])
            print(f"μ = {ratio}, {where:12}: slope {slope:5.2f} of {errors}", flush=True)
    window, whole = (np.polyfit(np.log(chosen), found, 1) for found in slopes.values())
    bench.show("the paper", PUBLISHED_RATE)
    for where, (k, constant) in {"window": window, "whole domain": whole}.items():
        bench.show(where, {"log C": constant, "k": k})
    bench.target("k in the window, which the theorem bounds", window[0], at_least=1)


def quadratic(bench):
    """Multiscale Shepard against quadratic moving least squares, for (27)"""
    errors = compared(bench, "ripples", "halton", bench.size(14, 4), single=0, quadratic=2)
    print("  orders: {:.2f}, {:.2f} and {:.2f}".format(*map(order, errors)))
    bench.target("order of multiscale Shepard", order(errors[0]), at_least=2)


def from_outline(points):
    """The distance to the edge of the anomalous region."""
    beyond = np.abs(points - REGION.mean(axis=0)) - np.diff(REGION, axis=0) / 2
    return np.abs(np.linalg.norm(beyond.clip(min=0), axis=1) + beyond.max(axis=1).clip(max=0))


def find_anomaly(count):
    model, points = start_hpcms().QuasiInterpolator(), halton_sites(count)
    is_inside = ((REGION[0] <= points) & (points <= REGION[1])).all(axis=1)
    with Timer() as timer:
        found = model.fit(points, problems.waves(points) * (1 + 0.01 * is_inside)).anomalies()
    spacing, (width, height) = SIDE / count**0.5, np.diff(REGION, axis=0)[0]
    rows = np.concatenate(model.comm.allgather(np.column_stack([found.points, found.scores])))
    top = rows[np.argsort(-rows[:, 2])[: round(2 * (width + height) / spacing)], :2]
    raster = REGION[0] + problems.square_grid(6) * [width, height]
    outline = raster[from_outline(raster) < 1e-12]
    gaps = np.linalg.norm(outline[:, None] - top, axis=2).min(axis=1)
    return {
        "seconds": timer.seconds,
        "top scores": len(top),
        "on the outline": float(np.mean(from_outline(top) <= 2 * spacing)),
        "traced": float(np.mean(gaps <= 3 * spacing)),
    }


def anomaly(bench):
    """(24), made 1 % larger in a region. As many top scores as the outline has spacings"""
    ours = bench.ours(find_anomaly, repeats=1, count=bench.size(40_000, 5000))
    bench.show("automatic levels", ours)
    bench.target("part of them within 2 spacings of it", ours["on the outline"], at_least=0.9)
    bench.target("part of it within 3 spacings of them", ours["traced"], at_least=0.9)


def noisy_rotations(points, sigma):
    """Return (29) times the exponential of noise with deviation σ in each of its three angles."""
    from scipy.spatial.transform import Rotation

    noise = my_rows(np.random.default_rng(0).normal(0, sigma, (total(len(points)), 3)))
    return problems.rotations(points) @ Rotation.from_rotvec(noise).as_matrix()


def only(steps):
    """Return a context in which `denoise` takes only these steps, for which hpcms has no option."""
    from hpcms.methods.quasi.fitter import QuasiFitter
    from hpcms.methods.quasi.spikes import Spikes

    def without_threshold(fitter, plan, states, spikes, _):
        return denoised_rows(fitter, plan, states, spikes, np.inf)

    def without_spikes(*arguments):
        spikes = find(*arguments)
        return replace(spikes, is_spike=np.zeros_like(spikes.is_spike))

    denoised_rows, find, stack = QuasiFitter._denoised_rows, Spikes.find, ExitStack()
    if "threshold" not in steps:
        stack.enter_context(patch.object(QuasiFitter, "_denoised_rows", without_threshold))
    if "levels" not in steps:
        stack.enter_context(patch.object(QuasiFitter, "_has_gain", lambda *_: True))
    if "spikes" not in steps:
        stack.enter_context(patch.object(Spikes, "find", without_spikes))
    return stack


def angles(found, points):
    """Return the root mean square and the maximum of the angles to the clean field."""
    errors = distances(found, problems.rotations(points))
    return (total(errors @ errors) / total(len(errors))) ** 0.5, largest(errors.max())


def denoise_rotations(count, sigma, threshold):
    """Return the root mean square angles of each variant, on automatic levels."""
    points = halton_sites(count)
    noisy = noisy_rotations(points, sigma)
    places = {"sites": points, "window": check_grid(0.45), "whole domain": check_grid(SIDE / 2)}
    results = {"data": angles(noisy, points)[0]}
    for name, steps in VARIANTS.items():
        denoise = threshold if steps else None
        model = start_hpcms().QuasiInterpolator(manifold="rotations", denoise=denoise, jumps=None)
        with only(steps), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(points, noisy)
            results[name] = {key: angles(model.predict(x), x)[0] for key, x in places.items()}
        results[name] |= {"levels": len(model.report_["levels"]), "warnings": len(caught)}
    return results


def denoising_variants(bench, sigma):
    count = bench.size(10_000, 1000)
    run = bench.ours(denoise_rotations, repeats=1, count=count, sigma=sigma, threshold=0.9)
    print(f"σ = {sigma}: the data err by {run['data']:.3g}")
    for name in VARIANTS:
        bench.show(name, run[name])
    return run


def denoising(bench):
    """Figure 9: (29) with σ = 0.2 and t = 0.9. The root mean square angle to the clean field"""
    run = denoising_variants(bench, 0.2)
    both, plain = run["both"]["sites"], run["plain fit"]["sites"]
    bench.target("error over the data's", both / run["data"], at_most=1)
    bench.target("error over the plain fit's", both / plain, at_most=1)


def noise(bench):
    """The same for each σ"""
    for sigma in bench.size(SIGMAS, [0.05]):
        denoising_variants(bench, sigma)


def noisy_errors_by_scale(count, sigma, thresholds):
    """Return the largest angles in the window and in the whole domain, by threshold and level."""
    levels = [(x, noisy_rotations(x, sigma), support) for x, support in halton_levels(count)]
    places, curves = (check_grid(0.45), check_grid(SIDE / 2)), []
    warnings.simplefilter("ignore", start_hpcms().FitWarning)  # the errors show what they warn of
    for threshold in thresholds:
        model = start_hpcms().QuasiInterpolator(manifold="rotations", denoise=threshold)
        with only(["threshold"]):
            fits = (model.fit_levels(levels[: last + 1]) for last in range(count))
            curves.append([[angles(fit.predict(x), x)[1] for x in places] for fit in fits])
    return {"curves": curves}


def thresholds(bench):
    """Figure 8: the paper's threshold alone, on its Halton levels. The largest angle by level"""
    for sigma in bench.size(SIGMAS, [0.2]):
        chosen = [None, *(THRESHOLDS if sigma == 0.2 else [0.9])]
        job = {"count": bench.size(10, 2), "sigma": sigma, "thresholds": chosen}
        curves = bench.ours(noisy_errors_by_scale, repeats=1, **job)["curves"]
        for threshold, curve in zip(chosen, curves, strict=True):
            for where, errors in zip(("window", "whole domain"), np.transpose(curve), strict=True):
                name = f"σ = {sigma}, {f't = {threshold}' if threshold else 'plain'}, {where}"
                print(f"{name:33}", *(f"{error:6.3f}" for error in errors), flush=True)


CASES = [table, scales, ratios, quadratic, anomaly, denoising, noise, thresholds]

if __name__ == "__main__":
    main(__doc__, CASES)
