# @package _global_
# The recipe of the shipped weights snemi3d-vd2d3d.
defaults:
  - override /data: snemi3d
  - override /model: vd2d3d

data:
  downscale: 2
model:
  recipe: {rebalance: false}
  settings: {quantile: 0.85}
  earlier:
    recipe: {rebalance: false}
earlier_steps: 3000
trainer:
  max_steps: 4000
  val_check_interval: 4000
