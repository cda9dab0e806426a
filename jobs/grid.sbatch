#!/bin/bash
# sbatch --ntasks=64 [--dependency=afterok:FIT] jobs/grid.sbatch MODEL.h5 8000x6000 OUT [options of hpcms eval]
#SBATCH --job-name=hpcms-grid
#SBATCH --output=%x-%j.log
#SBATCH --requeue
#SBATCH --time=0:30:00

set -eu
model=$1 nodes=$2 output=$3
exec srun --kill-on-bad-exit=1 hpcms eval "$model" --grid "$nodes" -o "$output" "${@:4}"
