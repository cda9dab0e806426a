"""Reading a clean CSV file beside pandas, and a grid beside netCDF4."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import Timer, main, total
from problems import franke, random_points


def with_hpcms(path):
    import h5py  # noqa: F401 - like the peers, it is imported before the clock starts

    from hpcms import read
    from hpcms.parallel.memory import peak_memory

    before = peak_memory()
    with Timer() as timer:
        points, values = read(path)
    added = peak_memory() - before
    return {
        "seconds": timer.seconds,
        "sum": total(points.sum() + np.nansum(values)),
        "added": added,
    }


def with_netcdf4(path, as_rows):
    import netCDF4

    with Timer() as timer, netCDF4.Dataset(path) as file:
        x, y, z = (file[name][:] for name in "xyz")
        if as_rows:
            rows = np.empty((*z.shape, 3))
            rows[..., 0], rows[..., 1], rows[..., 2] = x, y[:, None], z.filled(np.nan)
    sums = len(y) * x.sum() + len(x) * y.sum() + z.sum(dtype=float)
    return {"seconds": timer.seconds, "sum": float(sums)}


def write_grid(path, cells, is_compressed):
    import netCDF4

    side = round(cells**0.5)
    axis = np.linspace(0, 1, side)
    with netCDF4.Dataset(path, "w") as file:
        for name in "xy":
            file.createDimension(name, side)
            file.createVariable(name, "f8", [name])[:] = axis
        heights = file.createVariable("z", "f4", ["y", "x"], zlib=is_compressed, fill_value=-9999)
        heights[:] = np.ma.masked_greater(np.sin(9 * axis) * np.cos(7 * axis[:, None]), 0.9)


def with_pandas(path):
    import pandas

    with Timer() as timer:
        frame = pandas.read_csv(path)
    return {"seconds": timer.seconds, "sum": frame.to_numpy().sum()}


def csv(bench):
    """10⁷ rows of three columns"""
    import pyarrow.csv

    points = random_points(bench.size(10**7, 4000), 2, seed=0)
    columns = {"x": points[:, 0], "y": points[:, 1], "z": franke(points)}
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "table.csv"))
        pyarrow.csv.write_csv(pyarrow.table({k: np.round(c, 9) for k, c in columns.items()}), path)
        one, two = (bench.ours(with_hpcms, ranks, path=path) for ranks in (1, 2))
        peer = bench.ours(with_pandas, 1, path=path)
    bench.show("hpcms, one rank", one)
    bench.show("hpcms, two ranks", two)
    bench.show("pandas.read_csv", peer)
    bench.target("difference of the sums", abs(two["sum"] / peer["sum"] - 1), at_most=1e-12)
    bench.target("one rank's time over pandas'", one["seconds"] / peer["seconds"], at_most=1.5)
    bench.target("two ranks' time over one's", two["seconds"] / one["seconds"], at_most=1)


def grid(bench):
    """10⁷ cells of single precision in NetCDF-4, some of them missing"""
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "grid.nc"))
        for kind in "compressed", "plain":
            write_grid(path, bench.size(10**7, 4000), kind == "compressed")
            ours = bench.ours(with_hpcms, 1, path=path)
            peer, rows = (bench.ours(with_netcdf4, 1, path=path, as_rows=r) for r in (False, True))
            bench.show(f"hpcms, {kind}", ours)
            bench.show("netCDF4", peer)
            bench.show("netCDF4, and rows by NumPy", rows)
            bench.target("difference of the sums", abs(ours["sum"] / peer["sum"] - 1), at_most=1e-9)
            bench.target(
                f"{kind}, time over netCDF4's", ours["seconds"] / peer["seconds"], at_most=2
            )
        write_grid(path, bench.size(10**8, 40_000), False)
        large = bench.ours(with_hpcms, 1, path=path)
    bench.show("hpcms, ten times the cells", large)
    bench.target("growth of the time", large["seconds"] / ours["seconds"], at_most=12)
    bench.target("growth of the memory", large["added"] / max(1, ours["added"]), at_most=12)


if __name__ == "__main__":
    main(__doc__, [csv, grid])
