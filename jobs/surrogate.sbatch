#!/bin/bash
# An adaptive sparse grid, with one simulator run at a time in each task:
#     sbatch --ntasks=64 jobs/surrogate.sbatch JOB.toml MODEL.h5 [--budget N]
# If the time runs out, or for a larger budget, submit the line again: no finished run is lost.
#SBATCH --job-name=hpcms-surrogate
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --time=1:00:00

set -eu
job=$1 model=$2
exec srun --kill-on-bad-exit=1 \
    hpcms sparse-grid fit "$job" -o "$model" --resume --report "$model.json" "${@:3}"
