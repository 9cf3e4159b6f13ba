#!/bin/bash
# From the top of a checkout that holds srfire.sif: sbatch examples/cluster/job.sbatch
#SBATCH --job-name=srfire
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
set -euo pipefail

# The image is read-only, and every rank must see the kernels that the first one compiles.
export FIREDRAKE_CACHE_DIR=$PWD/.kernel_cache
mkdir -p "$FIREDRAKE_CACHE_DIR"
launch=(srun --mpi=pmix --kill-on-bad-exit apptainer exec --bind "$PWD" srfire.sif)

# Your own problem: groups of 4 ranks, each with the whole mesh, refined 5 times.
"${launch[@]}" python3 examples/cluster/members.py 4 5

# A suite's independent cases, with one rank for each member.
"${launch[@]}" srfire table darcy-policies --members "$SLURM_NTASKS" --out results
