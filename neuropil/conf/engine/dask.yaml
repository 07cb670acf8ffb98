defaults:
  - auto
  - _self_

name: dask
address: ???  # tcp://HOST:PORT of a running scheduler
