# @package _global_
# With -m: each run is a job. Add hydra.launcher.partition=NAME, and what else your cluster asks for.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 8
    gpus_per_node: 1
    mem_gb: 32
