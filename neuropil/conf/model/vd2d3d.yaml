defaults:
  - /shared/boundary@_here_
  - vd2d@earlier
  - _self_

architecture:
  design: vd2d3d
  output: boundaries  # or affinities, in 3D
  z_affinity: true    # beside boundaries, it learns the links between sections
  recursive: true     # without it, the earlier stage only gives the first weights
recipe:
  patch: [4, 96, 96]
  batch_size: 1
  malis: null         # or plain, or constrained; needs output: affinities and stride: 1
  malis_weight: 0.5
