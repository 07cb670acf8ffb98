defaults:
  - unet@earlier
  - _self_

_target_: neuropil.models.cconvlstm.module.RecurrentTracker
architecture:
  network: null  # a part, in place of ours; docs/own-parts.md
  variant: stc                  # or st, stl, stn
  encoder: light                # or resnet50
  widths: [24, 24, 16, 16, 8]   # of the cells, from the coarsest
  slots: 4                      # objects in a group
  window: 64                    # pixels that the decoder sees
  lookahead: 1                  # sections ahead that the backward cells see
recipe:
  loss: null
  scheduler: null
  patch: null                   # by default [4, window + 64, window + 64]
  batch_size: 4
  teacher_share: 0.25           # of the steps are given the true previous masks
  reference_weight: 0.0         # of the first section in the loss
  cross_entropy: 1.0            # its weight beside the soft IoU
  encoder_weights: null         # for resnet50: a name on Hugging Face, or a file
  encoder_learning_rate: null   # by default, learning_rate
  optimizer: muon
  learning_rate: 0.01
  momentum: 0.9
  weight_decay: 0.01
  warmup: 0.03
  decay: true
settings:
  seed_threshold: 0.75
  seed_merge: 0.7
  mode: vote                    # or follow, in which the masks are the result
  new_objects: true
  follow_threshold: 0.7
  follow_seed_merge: 0.7
  linkage: mean                 # or quantile, which takes in the affinities
  clip: 4
  threshold: 0.5                # these three until tuned
  orphan_voxels: 200
  outlines: watershed
