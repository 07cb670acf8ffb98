early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: validation/voi
  patience: 3  # validations
