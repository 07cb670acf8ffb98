# One process for each GPU. On CPUs, give trainer.devices.
defaults:
  - default
  - _self_

devices: auto  # on each node
num_nodes: 1
