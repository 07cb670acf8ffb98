# The options of both 3C networks.
_target_: neuropil.models.cross_classification.module.CrossClassification
architecture:
  network: null  # a part, in place of ours; docs/own-parts.md
  alphabet: 4  # colours
  window: 2    # seeds are carried this many sections each way
recipe:
  loss: null
  scheduler: null
  patch: null      # by default [2 x window + 1, 96, 96]
  batch_size: 3
  colourings: 1    # of each patch
  raw_share: 0.1   # of the patches come without a border map, as in tracking
  neighbour_weight: 2.0  # of pixels that take another seed's colour
  optimizer: muon
  learning_rate: 0.01
  momentum: 0.9
  weight_decay: 0.01
  warmup: 0.03
  decay: true
settings:
  mode: null
  seed_threshold: 0.75
  seed_merge: 0.7
  distance: 1
  decoding: likelihood
  reach: 16
  tile: 512
  linkage: quantile
  agreement: 1.0
  threshold: null
  thresholds: {quantile: 0.6, mean: 0.4, single: 0.1}  # until tuned
  orphan_voxels: 200                                   # until tuned
  slab: 32
  core_threshold: 0.97
