# With examples/own_family on the Python path:
#   neuropil train --config-dir examples/own_family/conf model=interior
_target_: my_family.InteriorNet
architecture:
  width: 16
recipe:
  learning_rate: 0.01
settings:
  seed_threshold: 0.5
