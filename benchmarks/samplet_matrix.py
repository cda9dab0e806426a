"""The samplet matrix of exp(-r / 0.1) on random points, beside FMCA."""

import numpy as np
from harness import (
    Timer,
    efficiency,
    largest,
    main,
    my_rows,
    peak_gigabytes,
    relative_error,
    start_hpcms,
    total,
)
from problems import random_points

SCALE = 0.1
COLUMNS = 32


def column_error(points, own, product):
    """On sampled columns of the matrix between the points, of which this process has rows `own`."""
    chosen = np.random.default_rng(1).choice(len(points), COLUMNS, replace=False)
    exact = [np.exp(-np.linalg.norm(points[own] - points[j], axis=1) / SCALE) for j in chosen]
    return relative_error(product((own[:, None] == chosen).astype(float)), np.transpose(exact))


def compress(count, dim, accuracy):
    """As in FMCA, the time includes the basis and an estimate of the error."""
    hpcms = start_hpcms()
    import scipy.spatial  # noqa: F401 - imports are before the clock

    points = random_points(count, dim, seed=0)
    with Timer() as timer:
        matrix = hpcms.samplets.SampletMatrix(
            hpcms.Matern(0.5, SCALE), my_rows(points), compression=accuracy
        )
    peak = peak_gigabytes()
    return {
        "seconds": timer.seconds,
        "GB": total(peak),
        "GB a rank": largest(peak),
        "error": column_error(points, my_rows(np.arange(count)), lambda x: matrix @ x),
        "entries a row": matrix.entries / count,
        "bytes an entry": matrix._halves.nbytes / matrix.entries,
    }


def compress_by_fmca(count, dim, moments, eta, threshold):
    """Time and memory leave out the step from its list of entries to a sparse matrix."""
    import FMCA

    points = random_points(count, dim, seed=0)
    with Timer() as timer:
        tree = FMCA.SampletTree(points.T, moments)
        kernel = FMCA.CovarianceKernel("Exponential", SCALE)
        compressor = FMCA.SampletKernelCompressor(tree, kernel, points.T, eta, threshold)
    peak = peak_gigabytes()
    upper = compressor.matrix()

    def product(x):
        y = tree.sampletTransform(x)
        return tree.inverseSampletTransform(upper @ y + upper.T @ y - upper.diagonal()[:, None] * y)

    return {
        "seconds": timer.seconds,
        "GB": peak,
        "error": column_error(points, tree.indices().ravel().astype(int), product),
        "entries a row": upper.nnz / count,
    }


def compare(bench, count, dim, times_faster, **settings):
    case = {"count": bench.size(count, 2000), "dim": dim}
    peer = bench.peer(compress_by_fmca, **case, **settings)
    accuracy = peer["error"] if peer else 1e-4
    two, one = (bench.ours(compress, ranks, accuracy=accuracy, **case) for ranks in (2, 1))
    bench.beside(f"samplets, {case['count']:,} in {dim}D", one, two, {"FMCA": peer})
    if peer:
        bench.target("our error over FMCA's", two["error"] / peer["error"], at_most=1)
        bench.target("times faster", peer["seconds"] / two["seconds"], at_least=times_faster)
        bench.target("our memory over FMCA's", two["GB"] / peer["GB"], at_most=0.25)
    bench.target("two ranks' efficiency", efficiency(one, two), at_least=0.8)
    bench.target("a rank's memory over one's alone", two["GB a rank"] / one["GB"], at_most=0.65)


def plane(bench):
    """10⁵ points in 2D"""
    compare(bench, 100_000, 2, 15, moments=4, eta=0.5, threshold=1e-6)


def space(bench):
    """10⁵ points in 3D"""
    compare(bench, 100_000, 3, 10, moments=3, eta=0.5, threshold=1e-5)


def million(bench):
    """10⁶ points in 2D"""
    compare(bench, 1_000_000, 2, 15, moments=4, eta=0.8, threshold=1e-5)


if __name__ == "__main__":
    main(__doc__, [plane, space, million])
