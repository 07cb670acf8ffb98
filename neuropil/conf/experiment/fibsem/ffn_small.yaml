# @package _global_
# The paper's network from a random start, at a size that a CPU can train.
defaults:
  - override /data: fibsem
  - override /model: ffn

data:
  downscale: 2
  mean: 128
  std: 33
  augmentation:
    contrast: 0.1
model:
  architecture: {depth: 6, width: 16, fov: [21, 17, 17], deltas: [5, 4, 4]}
  recipe: {optimizer: muon, learning_rate: 0.002}
  settings: {min_voxels: 100, fill: true, skip_settled: 0.1}
trainer:
  max_steps: 4500
  val_check_interval: 1500
  gradient_clip_val: 1.0
criterion: voi
