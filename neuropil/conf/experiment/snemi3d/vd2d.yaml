# @package _global_
# With the updates, and the labelled pixels in each, of snemi3d/vd2d3d.
defaults:
  - override /data: snemi3d
  - override /model: vd2d

data:
  downscale: 2
trainer:
  max_steps: 1500
  val_check_interval: 1500
