"""One fit on all ranks, and what its phases cost: mpirun -n 2 python cluster.py

Under SLURM it is srun python cluster.py. The 138,632 heights are the Jacksboro fault of
Matplotlib's sample data.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from mpi4py import MPI

import hpcms

world = MPI.COMM_WORLD
heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
cells = np.indices(heights.shape).reshape(2, -1).T

own = slice(world.rank, None, world.size)  # any share will do, since the fit sorts the rows
model = hpcms.MultiscaleInterpolator().fit(cells[own], heights.flat[own], checkpoint="unfinished")
model.save("terrain.h5")

if world.rank == 0:  # the report is the same on all ranks
    print(f"largest misfit on {world.size} ranks: {model.report_['max_misfit']:.1e} m")
    phases = model.report_["phases"]
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.8), sharey=True, layout="constrained")
    costs = {"seconds": "Seconds", "bytes_sent": "Bytes sent", "peak_memory": "Peak bytes"}
    for axes, (key, title) in zip(panels, costs.items(), strict=True):
        axes.barh([phase["phase"] for phase in phases], [phase[key] for phase in phases])
        axes.set_title(f"{title}, on the busiest rank")
    panels[0].invert_yaxis()
    figure.savefig("cluster.jpg", dpi=100)
