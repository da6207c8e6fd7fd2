#!/usr/bin/env bash
# Figures 1 to 15 of Levinson and Markel's paper. Finished runs are reused, and a killed one resumes.
#
#   runs/reproduce_paper.sh [--quick] [--tiny] [-o FOLDER] [all | FIGURE...]
#
#   --quick  a few iterations at one or two contrasts, with the small target in place of the large:
#            this shows the figures' form in minutes, but not the paper's results
#   --tiny   the tiny target everywhere, to check the script itself
#
# DCTMC is the command to run, and JOBS the number of runs at a time.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
configs=$root/configs/paper
quick='' tiny='' out='' figures=()
while (($#)); do
  case $1 in
    --quick) quick=-quick ;;
    --tiny) tiny=-tiny ;;
    -o) out=${2:?-o needs a folder} && shift ;;
    all) figures+=({1..15}) ;;
    [1-9] | 1[0-5]) figures+=("$1") ;;
    -h | --help) sed -n '2,10s/^# \{0,1\}//p' "$0" && exit ;;
    *) echo "error: $1 is no figure from 1 to 15 and no flag; see --help" >&2 && exit 2 ;;
  esac
  shift
done
((${#figures[@]})) || figures=({1..15})
out=${out:-$root/runs/paper$quick$tiny}

if [[ -n ${DCTMC:-} ]]; then
  read -ra dctmc <<<"$DCTMC"
elif [[ -x $root/.venv/bin/dctmc ]]; then
  dctmc=("$root/.venv/bin/dctmc")
else
  dctmc=(dctmc)
fi

swept=' '
# sweep NAME...: run configs/paper/NAME.yaml into $out/NAME.
sweep() {
  local name flags
  for name; do
    [[ $swept == *" $name "* ]] && continue
    swept+="$name "
    flags=(--jobs "${JOBS:-2}")
    if [[ -n $quick ]]; then
      flags+=(--set solver.iterations=3)
      case $name in
        small_* | large_* | gauss_*) flags+=(--set 'sweep.target.contrast=[0.0175, 0.175]') ;;
      esac
      case $name in
        large_fast) flags+=(--set target.kind=small --set solver.iterations=null) ;;
        large_standard) flags+=(--set target.kind=small --set solver.form=cheap) ;;
        small_linear) flags+=(--set solver.iterations=null) ;;
      esac
    fi
    [[ -n $tiny ]] && flags+=(--set target.kind=tiny)
    # Exit code 3 marks the failures that the paper is about; they belong in its figures.
    "${dctmc[@]}" sweep "$configs/$name.yaml" -o "$out/$name" "${flags[@]}" || (($? == 3))
  done
}

draw() {
  "${dctmc[@]}" plot "$@" --force -o "$(printf '%s/figure%02d.png' "$out" "$figure")"
}

for figure in "${figures[@]}"; do
  case $figure in
    1) draw target "$configs"/{tiny,small,large}.yaml ;;
    2) sweep small_linear small_standard
       draw compare "$out"/small_linear/method-{born,rytov}*.h5 "$out"/small_standard/*.h5 ;;
    3) sweep small_standard; draw convergence "$out"/small_standard/*.h5 ;;
    4) sweep large_fast large_standard; draw compare "$out"/large_{fast,standard}/*.h5 ;;
    5) sweep large_standard; draw convergence "$out"/large_standard/*.h5 ;;
    6) sweep first_guess; draw compare "$out"/first_guess/*.h5 ;;
    7) sweep small_standard linear_start
       draw convergence "$out"/{small_standard,linear_start}/contrast-0.175_*.h5 ;;
    8) sweep small_standard reciprocity two_sided
       draw convergence "$out"/{small_standard,reciprocity,two_sided}/contrast-0.0175_*.h5 \
         --label standard --label reciprocity --label 'two-sided data' ;;
    9) sweep weighted_sum; draw compare "$out"/weighted_sum/radius-{0_,2.5,5,7.5,10}*.h5 ;;
    10) sweep weighted_sum; draw convergence "$out"/weighted_sum/radius-{0_,2.5,5,7.5,10}*.h5 ;;
    11) sweep small_improved; draw compare "$out"/small_improved/*.h5 ;;
    12) sweep small_improved; draw convergence "$out"/small_improved/*.h5 ;;
    13) sweep gauss_newton_small; draw compare "$out"/gauss_newton_small/*.h5 ;;
    14) sweep gauss_newton_small; draw convergence "$out"/gauss_newton_small/*.h5 ;;
    15) sweep gauss_newton_tiny; draw compare "$out"/gauss_newton_tiny/*.h5 ;;
  esac
done
