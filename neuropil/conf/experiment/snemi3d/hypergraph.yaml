# @package _global_
defaults:
  - override /data: snemi3d
  - override /model: hypergraph

data:
  downscale: 2
trainer:
  max_steps: 200
  val_check_interval: 200
