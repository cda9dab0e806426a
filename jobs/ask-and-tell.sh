#!/bin/bash
# An adaptive sparse grid whose runs are made elsewhere, in rounds of COUNT points:
#     jobs/ask-and-tell.sh JOB.toml MODEL.h5 COUNT RUNNER [ARGUMENT ...]
# The runner gets POINTS.csv and RESULTS.csv as its last arguments. It must write the second, with
# each point and its values, and may be `sbatch --wait ...` for a job array. After an interruption,
# start this script again: it begins with the points that have no result yet.
set -eu
job=$1 model=$2 count=$3 points=$2.points.csv results=$2.results.csv

rm -f "$points.last"
# A killed runner may have left its last line unfinished.
if [ -f "$results" ] && lines=$(wc -l < "$results") && [ "$lines" -gt 1 ]; then
    head -n "$lines" "$results" > "$points"
    hpcms sparse-grid tell "$model" "$points"
fi
while true; do
    hpcms sparse-grid ask "$job" "$model" --pending -o "$points"
    if [ "$(wc -l < "$points")" -le 1 ]; then
        hpcms sparse-grid ask "$job" "$model" --count "$count" -o "$points"
        [ "$(wc -l < "$points")" -gt 1 ] || break
    elif cmp -s "$points" "$points.last"; then
        echo "The runner gave no result for $points. Give nan for a run that fails." >&2
        exit 1
    fi
    cp "$points" "$points.last"
    rm -f "$results"
    "${@:4}" "$points" "$results"
    hpcms sparse-grid tell "$model" "$results"
done
rm -f "$points" "$points.last" "$results"
