#!/usr/bin/env bash
# The published benchmarks of docs/benchmarks.md: a sweep over draws of each, and its table.
# Run it again to resume, or to add draws. Further arguments go to each `dctmc sweep`.
#
#   runs/published.sh [FOLDER [--jobs 2 ...]]
#   DRAWS=5 FIRST=100 SETS="cylinders head" METHODS=dctmc,csi runs/published.sh
set -euo pipefail
configs=$(cd "$(dirname "$0")/../configs/published" && pwd)
out=${1:-published}
shift || true
first=${FIRST:-0}
seeds=$(seq "$first" $((first + ${DRAWS:-50} - 1)) | paste -sd, -)

for name in ${SETS:-cylinders cylinders-strong austria triangles squares head}; do
  # The Austria profile is always the same, and only its noise is drawn.
  keys=target.seed,noise.seed
  [[ $name == austria ]] && keys=noise.seed
  # Exit code 3 says that a run has failed its verdict, which the table counts.
  dctmc sweep "$configs/$name.yaml" -o "$out/$name" --set "sweep.solver.method=[${METHODS:-dctmc}]" \
    --set "sweep.$keys=[$seeds]" "$@" >/dev/null || (($? == 3))
  echo "$name"
  dctmc table "$out/$name" --metrics permittivity-error,error,psnr,ssim,seconds \
    -o "$out/$name.md" --force
done
