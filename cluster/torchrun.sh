#!/bin/bash
# One run without Ray, with a rank for each GPU. Start it on every node, with NODE from 0:
#   cluster/torchrun.sh FIRST_NODE_HOST NODES NODE DATA RUN
# DATA must have the same path on every node. Node 0 writes RUN, from which a restarted job goes on.
set -euo pipefail

host=$1
nodes=$2
node=$3
data=$4
run=$5

exec torchrun --nnodes "$nodes" --node-rank "$node" --nproc-per-node gpu --master-addr "$host" --master-port 29500 \
    --max-restarts 3 -m dist_strme train "$data" --model mlp --device cuda --out "$run"
