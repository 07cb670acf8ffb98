# Writes to RUN/tensorboard. logger=[wandb,tensorboard] logs to both.
tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  name: tensorboard
  version: ""
  default_hp_metric: false
