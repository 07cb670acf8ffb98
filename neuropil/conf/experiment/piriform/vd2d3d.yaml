# @package _global_
# The recipe of Lee et al. 2015, which took them days on many cores.
defaults:
  - /shared/lee@model.recipe
  - /shared/lee@model.earlier.recipe
  - override /data: piriform
  - override /model: vd2d3d
  - _self_

data:
  augmentation: {warp: 0.0, contrast: 0.0, misalign: 0.0, missing: 0.0, blur: 0.0}
model:
  architecture: {z_affinity: false}
  recipe: {patch: [1, 100, 100]}
  earlier:
    recipe: {patch: [1, 150, 150]}
earlier_steps: 60000
trainer:
  max_steps: 90000
  val_check_interval: 10000
