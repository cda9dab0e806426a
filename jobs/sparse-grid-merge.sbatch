#!/bin/bash
# Joins what sparse-grid-parts.sbatch has written: sbatch jobs/sparse-grid-merge.sbatch FOLDER MODEL.h5
#SBATCH --job-name=hpcms-merge
#SBATCH --output=%x-%j.log
#SBATCH --time=0:30:00

set -eu
folder=$1 model=$2
exec srun --kill-on-bad-exit=1 hpcms sparse-grid merge "$folder"/part-*.h5 -o "$model"
