#!/bin/bash
# Trains on all GPUs of several nodes, which must see the same files. Activate neuropil's
# environment, and give the options of `neuropil train` after the file's name:
#
#   sbatch --nodes=4 examples/slurm/several_nodes.sbatch experiment=snemi3d/unet data.root=DIR
#
#SBATCH --job-name=neuropil
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append

# Each task is a rank. Ask for GPUs by node and not by task, so that each rank sees them all.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" neuropil train trainer=ddp \
    "trainer.devices=$SLURM_NTASKS_PER_NODE" "trainer.num_nodes=$SLURM_JOB_NUM_NODES" \
    "run_dir=runs/$SLURM_JOB_ID" "$@"
