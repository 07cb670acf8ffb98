# @package _global_
# The network, optimiser and budget of Google's FIB-25 model. It needs many GPUs for weeks.
defaults:
  - override /data: fibsem
  - override /model: ffn

data:
  mean: 128
  std: 33
  augmentation: {warp: 0.0, contrast: 0.0}
model:
  architecture: {depth: 12}
  recipe: {optimizer: sgd, learning_rate: 0.001, momentum: 0.0, weight_decay: 0.0, warmup: 0.0, decay: false}
trainer:
  max_steps: 27000000
  val_check_interval: 100000
  gradient_clip_val: 0.7
  gradient_clip_algorithm: value
criterion: edge_accuracy
