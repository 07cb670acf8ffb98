_target_: neuropil.models.ffn.module.FFN
architecture:
  network: null  # a part, in place of ours; docs/own-parts.md
  depth: 9         # modules of two convolutions
  width: 32
  fov: null        # by default [17,33,33], or [33,33,33] if the voxels are nearly cubes
  deltas: null     # by default a quarter of that
  pad_value: 0.05
recipe:
  loss: null
  scheduler: null
  policy: fixed    # or face_maxima
  batch_size: 4
  optimizer: adamw
  learning_rate: 0.001
  momentum: 0.9
  weight_decay: 0.01
  warmup: 0.03
  decay: true
settings:
  seed_value: 0.95
  move_threshold: 0.9
  segment_threshold: 0.6
  split_bias: true
  min_voxels: 1000
  seed_clearance: [1, 1, 1]
  pad: true
  consensus: false
  agglomerate: false
  agglomeration_radius: null
  fill: false
  batch: null
  skip_settled: 0.0
  int8: false
  winograd: true
