# @package _global_
# The border map is that of the shipped U-Net.
defaults:
  - override /data: snemi3d
  - override /model: 3c_lstm_unet

earlier: snemi3d-unet
data:
  downscale: 2
model:
  recipe: {learning_rate: 0.004, weight_decay: 0.1}  # in a long run, 0.01 saturates the LSTMs
  settings: {seed_merge: 0.85}
trainer:
  max_steps: 7000
  val_check_interval: 7000
