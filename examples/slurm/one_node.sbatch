#!/bin/bash
# Trains on all GPUs of one node. Activate neuropil's environment, and give the options of
# `neuropil train` after the file's name:
#
#   sbatch examples/slurm/one_node.sbatch experiment=snemi3d/unet data.root=DIR
#
#SBATCH --job-name=neuropil
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# neuropil starts a rank for each GPU. With `exec` it gets the signal, and requeues the job.
exec neuropil train trainer=ddp "run_dir=runs/$SLURM_JOB_ID" "$@"
