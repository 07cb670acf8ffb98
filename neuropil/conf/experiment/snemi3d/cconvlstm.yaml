# @package _global_
# The border map is that of the shipped U-Net.
defaults:
  - override /data: snemi3d
  - override /model: cconvlstm

earlier: snemi3d-unet
data:
  downscale: 2
  augmentation: {missing: 0.5, misalign: 0.5}
  transforms: [{_target_: neuropil.datamodules.transforms.MissingSection, probability: 0.3}]
model:
  recipe: {patch: [10, 128, 128], batch_size: 3, learning_rate: 0.006, weight_decay: 0.1}
  settings: {linkage: quantile, seed_merge: 0.85, clip: 2}
trainer:
  max_steps: 600
  val_check_interval: 600
