#!/bin/bash
# One of N independent parts of the combination technique for each index of the array:
#     parts=$(sbatch --parsable --array=1-8 --ntasks=64 jobs/sparse-grid-parts.sbatch JOB.toml 8 FOLDER)
#     sbatch --dependency=afterok:$parts jobs/sparse-grid-merge.sbatch FOLDER MODEL.h5
# To finish a part that was killed, submit its index again, as in --array=3.
#SBATCH --job-name=hpcms-part
#SBATCH --output=%x-%A-%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --time=1:00:00

set -eu
job=$1 parts=$2 folder=$3 part=$SLURM_ARRAY_TASK_ID
mkdir -p "$folder"
exec srun --kill-on-bad-exit=1 \
    hpcms sparse-grid fit "$job" --part "$part/$parts" -o "$folder/part-$part.h5" --resume "${@:4}"
