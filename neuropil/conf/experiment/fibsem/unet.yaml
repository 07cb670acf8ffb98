# @package _global_
# The CNN that the FFNs are compared with, decoded by a watershed with and without agglomeration.
defaults:
  - override /data: fibsem
  - override /model: unet

data:
  sample1: true
  mean: 128
  std: 33
  augmentation:
    contrast: 0.1
model:
  recipe: {optimizer: muon, learning_rate: 0.006}
trainer:
  max_steps: 1000
  val_check_interval: 1000
criterion: voi
