defaults:
  - /shared/data@_here_
  - _self_

_target_: neuropil.datamodules.public.CREMI
root: data
mirror: null
samples: [A, B, C]
