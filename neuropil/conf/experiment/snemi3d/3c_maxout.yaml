# @package _global_
# With the border map of snemi3d/3c_lstm_unet.
defaults:
  - override /data: snemi3d
  - override /model: 3c_maxout

earlier: snemi3d-unet
data:
  downscale: 2
trainer:
  max_steps: 2500
  val_check_interval: 2500
