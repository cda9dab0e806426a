"""Reading a clean CSV file, beside pandas."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import Timer, main, total
from problems import franke, random_points


def with_hpcms(path):
    from mpi4py.MPI import COMM_WORLD

    from hpcms.io.tables import ReadOptions, open_table, select_for_fit

    with Timer() as timer:
        chosen = select_for_fit(open_table(COMM_WORLD, path, ReadOptions()), None, None, False)
        rows = chosen.table.read(COMM_WORLD, chosen.coordinates + chosen.values)
    return {"seconds": timer.seconds, "sum": total(rows.sum())}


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


if __name__ == "__main__":
    main(__doc__, [csv])
