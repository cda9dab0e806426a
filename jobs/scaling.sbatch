#!/bin/bash
# Fits on 1, 2, 4, ... of the job's ranks, and prints a line for each. From the checkout's top:
#     sbatch --ntasks=512 jobs/scaling.sbatch strong 20000000    # points in all
#     sbatch --ntasks=512 jobs/scaling.sbatch weak 1000000       # points for each rank
#SBATCH --job-name=hpcms-scaling
#SBATCH --output=%x-%j.log
#SBATCH --exclusive
#SBATCH --time=2:00:00

set -eu
kind=$1 points=$2
for ((ranks = 1; ranks <= ${SLURM_NTASKS:-$SLURM_JOB_NUM_NODES}; ranks *= 2)); do
    srun --kill-on-bad-exit=1 --ntasks=$ranks --distribution=block,pack \
        python jobs/scaling.py "$kind" "$points"
done
