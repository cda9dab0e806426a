"""What the environment says about the launcher, before MPI has started."""

import os

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def launched_ranks() -> int | None:
    """Return the number of ranks that an MPI launcher claims to have started, if any."""
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), None)


def slurm_tasks() -> int | None:
    """Return the number of tasks in this SLURM step, which need not form one MPI job."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    return int(tasks) if tasks.isdigit() else None


def is_requeued() -> bool:
    """Return whether SLURM has started this job again, after a preemption or a node's failure."""
    restarts = os.environ.get("SLURM_RESTART_COUNT", "")
    return restarts.isdigit() and int(restarts) > 0
