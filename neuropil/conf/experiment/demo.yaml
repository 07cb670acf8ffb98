# @package _global_
# A small U-Net that learns synthetic tissue in a minute or two on a CPU.
defaults:
  - override /data: phantom
  - override /model: unet

model:
  architecture:
    widths: [16, 24, 32]
  recipe:
    patch: [6, 48, 48]
    learning_rate: 0.008
trainer:
  max_steps: 500
  val_check_interval: 125
  log_every_n_steps: 10
