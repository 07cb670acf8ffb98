_target_: neuropil.models.ffn.fast.module.FastFFN
architecture:
  network: null  # a part, in place of ours; docs/own-parts.md
  image_widths: [32, 48, 64]
  mask_widths: [16, 32, 48]
  isotropic: null  # by default, if the voxels are nearly cubes
  fov: null        # by default [40,40,40], or [9,40,40] with thick sections
  deltas: null     # by default 0.3 of that
  target: mask     # names the object to extend; or centre, of the field
recipe:
  loss: null
  scheduler: null
  patch: null      # by default the field of view and a move to each side
  objects: 4       # floods in each patch
  moves: 6         # steps of each flood; with two, it never learns to stop
  own_moves: true  # floods move where their mask goes, also where it is wrong
  stray_share: 0.25  # of the later steps are centred just inside a neighbour
  initial_weights: null  # a fast FFN, or a U-Net with fold=2
  freeze_norm: 0.4  # share of the steps after which batch norm is fixed
  batch_size: 1
  optimizer: muon
  learning_rate: 0.006
  momentum: 0.9
  weight_decay: 0.01
  warmup: 0.03
  decay: true
settings:
  seed_value: 0.99
  move_threshold: 0.95  # until tuned
  seed_threshold: 0.6
  segment_threshold: 0.6
  split_bias: false
  min_voxels: 300
  seed_clearance: [1, 1, 1]
  pad: true
  consensus: false
  agglomerate: false
  agglomeration_radius: null
  fill: auto  # unless seeds are given
  fill_by: watershed  # or distance
  section_seeds: false
  batch: null
  skip_settled: 0.0
