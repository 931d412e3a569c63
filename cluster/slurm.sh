#!/bin/bash
# One run on a Ray cluster that lasts as long as the job. Edit the sizes, activate the environment, then:
#   sbatch cluster/slurm.sh DATA RUN
# Both must be URLs, or on a file system that all nodes share. Before its time is up the job saves a checkpoint
# and requeues itself. A requeued job goes on from RUN, and so does the same command given again.
#SBATCH --job-name=dist-strme
#SBATCH --nodes=2
#SBATCH --gpus-per-node=4
#SBATCH --ntasks-per-node=1
#SBATCH --time=04:00:00
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append
# B sends the warning to this script alone. Ray's processes would die of it.
#SBATCH --signal=B:USR1@180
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

# This script and the driver run on the first node.
notes=$(mktemp -d)
trap 'rm -rf "$notes"' EXIT
trap 'touch "$notes/warned"; kill -USR1 "$(cat "$notes/pid")" || true' USR1

# symmetric-run exits with 0 when Ray fails to start, so the command leaves proof that it finished.
# shellcheck disable=SC2016
srun --no-kill --kill-on-bad-exit=0 \
    ray symmetric-run --address "$address" --min-nodes "$SLURM_JOB_NUM_NODES" --num-gpus "$SLURM_GPUS_ON_NODE" -- \
    bash -c '"$@" & echo $! >"$0/pid"; wait $! && touch "$0/finished"' "$notes" \
    dist-strme train "$data" --model mlp --out "$run" --address "$address" --workers "$workers" --device cuda &
step=$!
# A signal ends a wait early.
while kill -0 "$step" 2>/dev/null; do
    wait "$step" || true
done

if [[ -e $notes/warned && ! -e $notes/finished ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
[[ -e $notes/finished ]]
