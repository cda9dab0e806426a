#!/bin/bash
# sbatch --nodes=4 --ntasks-per-node=64 jobs/fit.sbatch DATA MODEL.h5 [options of hpcms fit]
# If the time runs out, submit the same line again: it goes on from the last finished level.
#SBATCH --job-name=hpcms-fit
#SBATCH --output=%x-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --time=1:00:00

set -eu
data=$1 model=$2
exec srun --kill-on-bad-exit=1 \
    hpcms fit "$data" -o "$model" --resume --report "$model.json" "${@:3}"
