#!/bin/bash
# Forty seeds over eight GPUs: sbatch scripts/train.slurm /shared/recordings /shared/runs/conformer
# The work folder must be on a file system that all nodes share. A requeued job resumes from its checkpoints.
#SBATCH --job-name=jeeg
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue

# JAX reads Slurm's variables, and gives each task one of its node's GPUs.
srun --kill-on-bad-exit jeeg train --config=conformer --config.seeds=40 \
    --config.data.source="$1" --workdir="$2"
