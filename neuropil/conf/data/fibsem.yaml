defaults:
  - /shared/data@_here_
  - _self_

_target_: neuropil.datamodules.public.FIBSEM
root: data
mirror: null
sample1: false  # also train on the labelled sections of training_sample1
augmentation:  # a block face is never misaligned, lost or out of focus
  misalign: 0.0
  missing: 0.0
  blur: 0.0
