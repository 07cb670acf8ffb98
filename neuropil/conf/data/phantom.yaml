defaults:
  - /shared/data@_here_
  - _self_

_target_: neuropil.datamodules.phantom.Phantom
shape: [24, 192, 192]
voxel_size: [30, 12, 12]
stacks: 2   # for training; one more validates, and one more is the test
tissue: 0   # the seed of the tissue
