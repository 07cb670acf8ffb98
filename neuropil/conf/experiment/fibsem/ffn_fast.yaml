# @package _global_
# The recipe of the shipped weights fibsem-ffn. They started from a run of fibsem/ffn_start, whose
# checkpoint is given as model.recipe.initial_weights.
defaults:
  - override /data: fibsem
  - override /model: ffn_fast

data:
  sample1: true
  mean: 128
  std: 33
  augmentation:
    contrast: 0.1
model:
  recipe:
    freeze_norm: 0
    learning_rate: 0.003
    weight_decay: 0.03
  settings:
    skip_settled: 0.05
    consensus: true
trainer:
  max_steps: 3000
  val_check_interval: 1000
  gradient_clip_val: 1.0
# On the 30 validation sections, the Rand error hangs on one neuron whose parts join outside them.
# Edge accuracy shows the mergers that longer floods would make.
criterion: edge_accuracy
