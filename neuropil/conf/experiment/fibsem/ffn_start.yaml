# @package _global_
# The first weights of fibsem-ffn. Short floods along the truth train its image encoder cheaply.
defaults:
  - override /data: fibsem
  - override /model: ffn_fast

data:
  mean: 128
  std: 33
  augmentation:
    contrast: 0.1
model:
  architecture: {target: centre}
  recipe: {objects: 6, moves: 3, own_moves: false, stray_share: 0.0, optimizer: adamw, learning_rate: 0.003}
trainer:
  max_steps: 4000
  val_check_interval: 1000
  gradient_clip_val: 1.0
criterion: voi
