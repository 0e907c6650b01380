#!/usr/bin/env bash
# The runs behind "Noisy tasks" in results.md. Each finished run adds a line to a file in
# docs/results/, and
# is not made again. Walker's runs with no sampling are those of reproduction.md.
#
#   noise.sh tuning FOLDER    probation's settings, on seeds from 100
#   noise.sh walker FOLDER    seeds 0 to 9
#   noise.sh others FOLDER    the same seeds on the arm and the maze
set -euo pipefail
results=${RESULTS:-$(dirname "$0")/../../docs/results}
folder=$2
mkdir -p "$folder"

sweep() {  # the file of rows, the sweep's name, and its arguments
    local rows=$results/$1.jsonl out=$folder/$2
    shift 2
    touch "$rows"
    nichekit sweep "$@" --rows "$rows" --out "$out"
    awk '!seen[$0]++' "$rows" "$out/rows.jsonl" >"$rows.new" && mv "$rows.new" "$rows"
}

walker=(walker authors_protocol -b run.corrected_samples=16 -b run.log_every=400)
strict=(dns -b "dns.ties='strict'")
small=(-b run.population_size=256 -b run.batch_size=64 -b run.log_every=2000 --generations 2000)
noisy=(arm -b arm.noise=0.05 -b run.corrected_samples=64 "${small[@]}")

case $1 in
tuning)
    sweep noise_tuning arm "${noisy[@]}" probation -b run.seed=100 --seeds 4 --each dns,map_elites \
        --vary probation.breeding=0.0,0.5,0.75 --vary probation.survivors=0.125,0.1875
    while read -r samples waiting survivors breeding seeds; do
        sweep noise_tuning walker "${walker[@]}" "${strict[@]}" probation -b run.seed=100 \
            --vary "probation.samples=$samples" --vary "probation.waiting=$waiting" \
            --vary "probation.survivors=$survivors" --vary "probation.breeding=$breeding" --seeds "$seeds"
    done <<END
4 0.25 0.125 0.0 2
4 0.125 0.0625 0.0 4
2 0.125 0.125 0.0 4
4 0.25 0.1875 0.75 3
END
    ;;
walker)
    sweep noise probation "${walker[@]}" "${strict[@]}" probation
    sweep noise extract_qd "${walker[@]}" extract_qd
    sweep noise repeats "${walker[@]}" "${strict[@]}" -b run.repeats=4 -b run.batch_size=64
    ;;
others)
    sweep noise noisy "${noisy[@]}" --each dns,probation
    sweep noise arm arm "${small[@]}" --each dns,probation
    sweep noise maze maze "${small[@]}" --each dns,probation
    ;;
esac
