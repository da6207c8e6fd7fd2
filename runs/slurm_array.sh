#!/usr/bin/env bash
# A sweep as a Slurm job array:  sbatch runs/slurm_array.sh study.yaml study
# Submit it again until all is finished, whole or in part (--array=3,7): done runs are skipped, and
# unfinished ones resume. A last plain `dctmc sweep study.yaml -o study` writes the whole summary.
#SBATCH --array=1-10
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=02:00:00
set -euo pipefail
config=${1:?give the config} out=${2:?give the output folder}

# The number of shards is that of the first submission, not of the tasks submitted now. So the
# folder keeps it; SHARDS sets another.
if [[ -z ${SHARDS:-} && -s $out/shards ]]; then
  SHARDS=$(<"$out/shards")
elif [[ -z ${SHARDS:-} ]]; then
  first=${SLURM_ARRAY_TASK_MIN:-1} count=$SLURM_ARRAY_TASK_COUNT
  last=${SLURM_ARRAY_TASK_MAX:-$((count > SLURM_ARRAY_TASK_ID ? count : SLURM_ARRAY_TASK_ID))}
  SHARDS=10
  if ((first <= 1 && last - first + 1 == count)); then SHARDS=$count; fi
fi
mkdir -p "$out"
echo "$SHARDS" >"$out/.shards.$SLURM_ARRAY_TASK_ID"
mv "$out/.shards.$SLURM_ARRAY_TASK_ID" "$out/shards"

exec dctmc sweep "$config" -o "$out" --shard "$SLURM_ARRAY_TASK_ID/$SHARDS" \
  --threads "${SLURM_CPUS_PER_TASK:-1}" --max-memory 7GB --time-limit 1:55:00
