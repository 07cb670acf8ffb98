defaults:
  - /shared/data@_here_
  - _self_

_target_: neuropil.datamodules.public.SNEMI3D
root: data
mirror: null
