#!/usr/bin/env bash
# The runs behind "Many descriptors" in results.md. Each finished run adds a line to a file in
# docs/results/, and is not made again.
#
#   descriptors.sh tuning FOLDER    the rivals' settings, on seed 100
#   descriptors.sh study FOLDER     seeds 0 to 4
set -euo pipefail
results=${RESULTS:-$(dirname "$0")/../../docs/results}
mkdir -p "$2"

sweep() {  # the file of rows, the sweep's folder, and its arguments
    local rows=$results/$1.jsonl out=$2
    shift 2
    touch "$rows"
    nichekit sweep "$@" -b run.log_every=1000 --rows "$rows" --out "$out"
    awk '!seen[$0]++' "$rows" "$out/rows.jsonl" >"$rows.new" && mv "$rows.new" "$rows"
}

if [ "$1" = tuning ]; then
    tune() { sweep descriptors_tuning "$@" -b "cma.restart_every='auto'" -b run.seed=100 --seeds 1; }
    for task in sphere_benchmark sphere_cvt; do
        tune "$2/$task" $task --each cma_mae,dms --vary cma.stream_size=36,60 \
            --vary annealed_grid.rate=0.01,0.1 --vary dms.rate=0.03,0.1
        tune "$2/$task" $task --each cma_mae --vary cma.stream_size=108 --vary annealed_grid.rate=0.01,0.1
    done
    tune "$2/sphere_cvt" sphere_cvt --each cma_mae --vary cma.stream_size=270 --vary annealed_grid.rate=0.01
    exit
fi

printf '%s\n' "include 'cma_mae'" "cma.stream_size = 108" "cma.restart_every = 'auto'" >"$2/cma_mae_tuned.gin"
printf '%s\n' "include 'dms'" "dms.rate = 0.03" >"$2/dms_tuned.gin"
rules=dns_cma,$2/dms_tuned.gin,$2/cma_mae_tuned.gin
sweep descriptors "$2/two" sphere_benchmark --each "$rules" --seeds 5

# DMS keeps the best ever of each cell alive, so a second look-up in the CVT would add nothing.
echo "run.metrics = [@projected()]" >>"$2/dms_tuned.gin"
sweep descriptors "$2/ten" sphere_cvt --each "$rules" --seeds 5
for seeds in 3 5; do
    sweep descriptors "$2/rastrigin" rastrigin_cvt --each "$rules" --seeds $seeds
    sweep descriptors "$2/more" sphere_cvt --each "$rules" --vary sphere_benchmark.descriptors=20,50 --seeds $seeds
done
