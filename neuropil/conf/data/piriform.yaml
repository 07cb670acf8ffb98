defaults:
  - /shared/data@_here_
  - _self_

_target_: neuropil.datamodules.public.Piriform
root: data
mirror: null
stack4: false
