# @package _global_
# The border map is that of the shipped U-Net.
defaults:
  - override /data: snemi3d
  - override /model: cconvlstm

earlier: snemi3d-unet
data:
  downscale: 2
trainer:
  max_steps: 600
  val_check_interval: 600
