#!/usr/bin/env bash
# The published benchmarks of docs/benchmarks.md: a sweep over draws of each, and its table.
# Run it again to resume, or to add draws. Further arguments go to each `dctmc sweep`.
#
#   runs/published.sh [FOLDER [--jobs 2 ...]]
#   DRAWS=5 FIRST=100 SETS="cylinders head" METHODS=dctmc,csi runs/published.sh
#   LEARN=10m runs/published.sh learned    # with a prior for each set, from EXAMPLES other draws
set -euo pipefail
configs=$(cd "$(dirname "$0")/../configs/published" && pwd)
out=${1:-published}
shift || true
first=${FIRST:-0}
seeds=$(seq "$first" $((first + ${DRAWS:-50} - 1)) | paste -sd, -)

# From a config to NAME-prior.h5. The examples' seeds are far beyond those of the draws.
learn_prior() {
  [[ -f $2-prior.h5 ]] && return
  [[ -f $2-scan.h5 ]] || dctmc simulate "$1" -o "$2-scan.h5" --set target.seed=1000000 >/dev/null
  # Only the set's images are used, so its scan is the cheapest there is.
  [[ -f $2-set.h5 ]] || dctmc simulate "$1" -o "$2-set.h5" --set target.seed=1000000 \
    --count "${EXAMPLES:-2000}" --set 'medium={wavenumber: 1}' --set simulation.refine=2 \
    --set sources.count=1 --set detectors.count=1 >/dev/null
  dctmc learn "$1" --data "$2-scan.h5" --examples "$2-set.h5" -o "$2-prior.h5" \
    --time-limit "$LEARN" --resume
}

for name in ${SETS:-cylinders cylinders-strong austria triangles squares head}; do
  # The Austria profile is always the same, and only its noise is drawn.
  keys=target.seed,noise.seed
  [[ $name == austria ]] && keys=noise.seed
  prior=()
  if [[ ${LEARN:-} ]]; then
    # One profile is no family to learn from.
    [[ $name == austria ]] && continue
    learn_prior "$configs/$name.yaml" "$out/$name"
    prior=(--set "solver.prior=$out/$name-prior.h5")
  fi
  # Exit code 3 says that a run has failed its verdict, which the table counts.
  dctmc sweep "$configs/$name.yaml" -o "$out/$name" --set "sweep.solver.method=[${METHODS:-dctmc}]" \
    --set "sweep.$keys=[$seeds]" ${prior[@]+"${prior[@]}"} "$@" >/dev/null || (($? == 3))
  echo "$name"
  dctmc table "$out/$name" --metrics permittivity-error,error,psnr,ssim,seconds \
    -o "$out/$name.md" --force
done
