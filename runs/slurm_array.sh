#!/usr/bin/env bash
# A sweep as a Slurm job array:  sbatch runs/slurm_array.sh study.yaml study
# Submit it again until all is finished: done runs are skipped, and unfinished ones resume.
# A last plain `dctmc sweep study.yaml -o study` then writes the summary of the whole.
#SBATCH --array=1-10
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=02:00:00
set -euo pipefail

exec dctmc sweep "${1:?give the config}" -o "${2:?give the output folder}" \
  --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" \
  --threads "${SLURM_CPUS_PER_TASK:-1}" --max-memory 7GB --time-limit 1:55:00
