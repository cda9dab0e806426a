"""What the environment says about the launcher, before MPI has started."""

import os

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def launched_ranks() -> int | None:
    """How many ranks an MPI launcher says that it has started."""
    sizes = (os.environ.get(name, "") for name in _SIZES)
    return next((int(size) for size in sizes if size.isdigit()), None)


def slurm_tasks() -> int | None:
    """These may be meant to run on their own."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    return int(tasks) if tasks.isdigit() else None
