# @package _global_
# The recipe of the shipped weights snemi3d-vd2d3d.
defaults:
  - override /data: snemi3d
  - override /model: vd2d3d

data:
  downscale: 2
trainer:
  max_steps: 1500
  val_check_interval: 1500
