#!/usr/bin/env bash
# The paper's two algorithms against Gauss-Newton at four contrasts, in a figure one column wide.
# Copy this file, and change the config and the lists. It takes a minute or two.
#
#   runs/compare_methods.sh [FOLDER]
set -euo pipefail
mkdir -p "${1:-comparison}" && cd "${1:-comparison}"

echo 'target: {kind: tiny}' >experiment.yaml
for contrast in ${CONTRASTS:-0.03 0.3 1 2}; do
  data=data-$contrast.h5
  dctmc simulate experiment.yaml --set target.contrast="$contrast" -o "$data" --force
  for solver in variant=standard variant=improved method=gauss-newton; do
    # Exit code 3 says that a method has failed, which belongs in the figure too.
    dctmc invert experiment.yaml --data "$data" --set "solver.$solver" \
      -o "result-${solver#*=}-$contrast.h5" --resume || (($? == 3))
  done
done

dctmc plot convergence result-*.h5 -o errors.pdf --force --width 8.6cm \
  --panels eta-chi,eta-phi --log-x --ylim 0.006 14 --ylim 4e-6 0.025 --height 16cm
dctmc export result-*.h5 -o errors.csv --force
