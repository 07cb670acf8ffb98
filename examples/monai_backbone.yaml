# @package _global_
# A backbone from MONAI, with no Python:
#   pip install monai
#   neuropil train experiment=examples/monai_backbone.yaml
model:
  architecture:
    network:  # in_channels and out_channels are filled in
      _target_: monai.networks.nets.UNet
      spatial_dims: 3
      channels: [16, 32, 64]
      strides: [[1, 2, 2], [1, 2, 2]]  # thick sections are not pooled
      num_res_units: 1
      norm: batch
    multiple: [1, 4, 4]
trainer:
  max_steps: 500
  val_check_interval: 250
