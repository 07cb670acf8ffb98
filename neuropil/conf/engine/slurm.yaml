defaults:
  - auto
  - _self_

name: slurm
workers: 8       # jobs; one that ends is replaced
patience: 86400  # a queue may be long
slurm:           # any argument of dask_jobqueue.SLURMCluster, such as queue or account
  memory: 8GB
  walltime: "04:00:00"
