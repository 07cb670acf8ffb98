# @package _global_
# The recipe of the shipped weights fibsem-ffn.
defaults:
  - override /data: fibsem
  - override /model: ffn_fast

data:
  mean: 128
  std: 33
  augmentation:
    contrast: 0.1
trainer:
  max_steps: 4000
  val_check_interval: 1000
  gradient_clip_val: 1.0
# On the 30 validation sections, the Rand error hangs on one neuron whose parts join outside them.
criterion: voi
