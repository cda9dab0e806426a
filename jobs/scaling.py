"""One line of a scaling study: the cost of fitting random points in the unit square."""

import argparse

import numpy as np
from mpi4py.MPI import COMM_WORLD as world

import hpcms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("kind", choices=["strong", "weak"])
parser.add_argument("points", type=int, help="in all if strong, and for each rank if weak")
arguments = parser.parse_args()

count = arguments.points // (world.size if arguments.kind == "strong" else 1)
points = np.random.default_rng(world.rank).random((count, 2))
model = hpcms.MultiscaleInterpolator(hpcms.Wendland(1))  # sparse levels, as rough data get
report = model.fit(points, np.sin(9 * points).prod(axis=1)).report_

if world.rank == 0:
    phases = report["phases"]
    longest = max(phases, key=lambda phase: phase["seconds"])
    print(
        f"{world.size:6} ranks {report['points']:14,} points {report['seconds']:8.2f} s; "
        f"on a rank: peak {phases[-1]['peak_memory'] / 1e6:6.0f} MB, "
        f"sent {sum(phase['bytes_sent'] for phase in phases) / 1e6:7.1f} MB; "
        f"imbalance {longest['imbalance']:.2f}, misfit {report['max_misfit']:.1e}"
    )
