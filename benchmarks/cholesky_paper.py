"""The Cholesky factor in samplet coordinates: Figure 2 of Griebel, Harbrecht and Multerer."""

import numpy as np
from harness import ROOT, Timer, largest, main, my_rows, start_hpcms
from problems import franke, random_points

SCALE = 0.1
DOTS = 1000  # along each side of a picture


def fit(count):
    hpcms = start_hpcms()
    points = my_rows(random_points(count, 2, seed=0))
    model = hpcms.KernelInterpolator(hpcms.Matern(0.5, SCALE), solver="cholesky")
    with Timer() as timer:
        model.fit(points, franke(points))
    (level,) = model.report_["levels"]
    return {
        "seconds": timer.seconds,
        "misfit": largest(float(np.abs(model.predict(points) - franke(points)).max())),
        "matrix entries a row": level["entries_per_row"],
        "factor entries a row": level["factor"]["entries"] / count,
        "bytes an entry": np.dtype(level["factor"]["precision"]).itemsize,
        "solves": level["iterations"],
    }


def draw_patterns(count, accuracy, path):
    """The matrix, the same in the order of elimination, and the factor. It needs one rank."""
    hpcms = start_hpcms()
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    from hpcms.linalg.multifrontal.dissection import dissect
    from hpcms.samplets.cholesky import clustered

    points, side = random_points(count, 2, seed=0), -(-count // DOTS)
    kernel = hpcms.Matern(0.5, SCALE)
    with hpcms.samplets.SampletMatrix(kernel, points, compression=accuracy) as matrix:
        rows = clustered(matrix)
    fronts = list(dissect(rows).postorder())
    order = np.concatenate([front.unknowns[: front.layout.pivots] for front in fronts])
    dots = np.argsort(order) // side

    def pattern(dot_of):
        filled = np.zeros((DOTS, DOTS))
        for row, columns in enumerate(np.split(rows.half.indices, rows.half.indptr[1:-1])):
            filled[dot_of[row]] += np.bincount(dot_of[columns], minlength=DOTS)
        return filled + filled.T

    factor = np.zeros((DOTS, DOTS))
    for front in fronts:
        whole, pivots = (dots[front.unknowns[:end]] for end in (None, front.layout.pivots))
        factor += np.outer(*(np.bincount(each, minlength=DOTS) for each in (whole, pivots)))
    pictures = {
        "the compressed matrix": pattern(np.arange(count) // side),
        "in nested dissection order": pattern(dots),
        "its Cholesky factor": np.tril(factor),
    }
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    for axes, (title, filled) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        image = axes.imshow(
            filled / side**2, "Blues", LogNorm(1e-3, 1), extent=(0, count, count, 0)
        )
        axes.set_title(title)
    figure.colorbar(image, label="share of the entries that are stored")
    figure.savefig(path, dpi=110)
    return {"entries": rows.half.nnz}


def solve(bench, count, gigabytes):
    run = bench.ours(fit, repeats=1, count=bench.size(count, 4000))
    bench.show("hpcms, two ranks", run)
    bench.target("misfit", run["misfit"], at_most=1e-6)
    bench.target("GB over all ranks", run["GB"], at_most=gigabytes)


def factor(bench):
    """The solver "cholesky" for exp(-r / 0.1) on 10⁵ random points in the plane"""
    solve(bench, 100_000, 6)


def large_factor(bench):
    """The same on the paper's 300,000 points"""
    solve(bench, 300_000, 20)


def patterns(bench):
    """Figure 2: the patterns on 300,000 points, for a compression to 10⁻⁶"""
    path = ROOT / "build" / f"cholesky{'-quick' * bench.quick}.png"
    path.parent.mkdir(exist_ok=True)
    case = {"count": bench.size(300_000, 3000), "accuracy": 1e-6, "path": str(path)}
    bench.show(f"drawn in {path}", bench.ours(draw_patterns, 1, 1, **case))


CASES = [factor, patterns]
LONG_CASES = [large_factor]

if __name__ == "__main__":
    main(__doc__, CASES + LONG_CASES)
