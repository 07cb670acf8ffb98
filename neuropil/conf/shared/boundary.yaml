# The options of N4, VD2D and VD2D3D.
defaults:
  - /shared/decoding@settings
  - _self_

_target_: neuropil.models.boundary.module.BoundaryNet
architecture:
  network: null  # a part, in place of ours; docs/own-parts.md
recipe:
  loss: null
  scheduler: null
  patch: [1, 144, 144]    # of output; the input is larger by the field of view
  batch_size: 2
  stride: 4               # only every such row and column of it is computed
  dense_share: 0.02       # of the steps, the last ones, compute every pixel
  border: thin            # between labels that touch; or thick
  rebalance: true
  dropout: 0.0
  initialisation: modern  # or paper
  optimizer: muon
  learning_rate: 0.002    # at 0.01, most tanh units saturate
  momentum: 0.9
  weight_decay: 0.05
  warmup: 0.03
  decay: true
settings:
  seed_threshold: 0.5
  smoothing: 0.0          # of the map, by a Gaussian of this many pixels
