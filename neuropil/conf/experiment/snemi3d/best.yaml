# @package _global_
# The recipe of the shipped weights snemi3d-best.
defaults:
  - override /data: snemi3d
  - override /model: learned_merging

data:
  downscale: 2
model:
  settings:
    tta: true
  earlier:
    architecture:
      widths: [32, 64, 96, 128]
      fold: 2
      # The slanted ones link profiles of thin axons that do not overlap.
      long_offsets: [[-2, 0, 0], [0, -6, 0], [0, 0, -6], [-1, -4, 0], [-1, 4, 0], [-1, 0, -4], [-1, 0, 4],
                     [-1, -6, -6], [-1, -6, 6], [-1, 6, -6], [-1, 6, 6]]
    recipe:
      optimizer: muon
      learning_rate: 0.006
      weight_decay: 0.03
    settings:
      decoder: mean
earlier_steps: 5000
trainer:
  max_steps: 50
  val_check_interval: 5000
