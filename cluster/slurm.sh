#!/bin/bash
# One run on a Ray cluster that lasts as long as the job. Edit the sizes, activate the environment, then:
#   sbatch cluster/slurm.sh DATA RUN
# Both paths must be on a file system that all nodes share. The same command continues a run that ran out of time.
#SBATCH --job-name=dist-strme
#SBATCH --nodes=2
#SBATCH --gpus-per-node=4
#SBATCH --ntasks-per-node=1
#SBATCH --time=04:00:00
#SBATCH --no-kill
# symmetric-run ends every Ray process of this user on its nodes, so they must not be shared.
#SBATCH --exclusive
set -euo pipefail

data=$1
run=$2
workers=$((SLURM_JOB_NUM_NODES * SLURM_GPUS_ON_NODE))
nodes=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
address="${nodes%%$'\n'*}:6379"

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT=300

if [[ -e $run/run.json ]]; then
    command=(dist-strme resume "$run")
else
    command=(dist-strme train "$data" --model mlp --out "$run")
fi

# symmetric-run exits with 0 when Ray fails to start, so the command leaves proof that it finished.
finished="$run/finished-$SLURM_JOB_ID"
# shellcheck disable=SC2016
srun --no-kill --kill-on-bad-exit=0 \
    ray symmetric-run --address "$address" --min-nodes "$SLURM_JOB_NUM_NODES" --num-gpus "$SLURM_GPUS_ON_NODE" -- \
    bash -c '"$@" && touch "$0"' "$finished" "${command[@]}" --address "$address" --workers "$workers" --device cuda ||
    echo "srun exited with $?" >&2
rm "$finished"
