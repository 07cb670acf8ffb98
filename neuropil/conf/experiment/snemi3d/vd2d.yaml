# @package _global_
# With the budget of the comparison in docs/boundary.md.
defaults:
  - override /data: snemi3d
  - override /model: vd2d

data:
  downscale: 2
model:
  recipe: {rebalance: false}
trainer:
  max_steps: 1000
  val_check_interval: 1000
