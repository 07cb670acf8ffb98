# @package _global_
# The recipe of the shipped weights snemi3d-unet.
defaults:
  - override /data: snemi3d
  - override /model: unet

data:
  downscale: 2
trainer:
  max_steps: 6000
  val_check_interval: 1000
