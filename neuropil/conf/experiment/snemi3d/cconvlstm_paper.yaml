# @package _global_
# The paper's network and optimiser, for a GPU. Where it is silent, the values are those of RVOS.
defaults:
  - override /data: snemi3d
  - override /model: cconvlstm

model:
  architecture:
    encoder: resnet50
    widths: [128, 64, 32, 16, 8]
    slots: 15
    window: 256
  recipe:
    patch: [5, 256, 256]
    batch_size: 1
    encoder_weights: microsoft/resnet-50
    encoder_learning_rate: 1.0e-6  # the paper's only rate, at which a new decoder hardly learns
    optimizer: adamw
    learning_rate: 0.001
    weight_decay: 1.0e-6
    warmup: 0
    decay: false
  settings:
    clip: 5
earlier_steps: 20000
trainer:
  max_steps: 40000
  val_check_interval: 5000
