"""Jobs that grid a table with whole commands, from a text file to an uncompressed NetCDF file."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
from curves import Run
from harness import GMT, relative_error
from smooth_problems import PROBLEMS

PROBLEM = PROBLEMS["square"]
TABLE, GRID = "points.csv", "grid.nc"


def write_table(folder: str, count: int) -> Run:
    """A job of its own, since a command's peak memory starts from that of its parent."""
    sites = PROBLEM.sites(count).round(9)
    rows = np.column_stack([sites, PROBLEM.field(sites)])
    np.savetxt(Path(folder, TABLE), rows, "%.9f", ",", header="x,y,z")
    return {}


def by_hpcms(folder: str, nodes: int, tolerance: float | None) -> Run:
    hpcms = sys.executable, "-m", "hpcms"
    options = ["--tolerance", str(tolerance)] if tolerance else []
    grid = "--region", "0/1/0/1", "--grid", f"{nodes}x{nodes}"
    return measure(
        folder,
        [*hpcms, "fit", TABLE, "-o", "model.h5", *options],
        [*hpcms, "eval", "model.h5", *grid, "-o", GRID],
    )


def by_gmt(folder: str, nodes: int, options: list[str]) -> Run:
    """The block means pass to `surface` in binary, which is faster and loses no digits."""
    grid = "-R0/1/0/1", f"-I{1 / (nodes - 1)}"
    netcdf = "--IO_NC4_CHUNK_SIZE=64", "--IO_NC4_DEFLATION_LEVEL=0"
    return measure(
        folder,
        [GMT, "blockmean", TABLE, *grid, "-bo3d", "->means.bin"],
        [GMT, "surface", "means.bin", *grid, "-bi3d", f"-G{GRID}", *netcdf, *options],
    )


def measure(folder: str, *commands: list[str]) -> Run:
    """Sum the commands' CPU times, and take the largest of their peak memories."""
    Path(folder, GRID).unlink(missing_ok=True)
    environment = os.environ | {"GMT_USERDIR": folder}
    for command in commands:
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "seconds": usage.ru_utime + usage.ru_stime,
        "GB": usage.ru_maxrss * 1024 / 1e9,
        "error": error_of(Path(folder, GRID)),
    }


def error_of(path: Path) -> float:
    import h5py

    with h5py.File(path) as grid:
        nodes = np.stack(np.meshgrid(grid["x"][:], grid["y"][:]), axis=-1).reshape(-1, 2)
        return relative_error(grid["z"][:].ravel(), PROBLEM.field(nodes))
