# @package _global_
defaults:
  - override /data: fibsem
  - override /model: cconvlstm

earlier_steps: 1000
trainer:
  max_steps: 400
  val_check_interval: 1000
criterion: voi  # as in ffn_fast
