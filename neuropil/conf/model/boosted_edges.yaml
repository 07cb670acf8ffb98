defaults:
  - /shared/decoding@settings
  - _self_

_target_: neuropil.models.hypergraph.edges.BoostedEdges
architecture:
  trees: 200  # one is fitted at each step
  depth: 6
  scales: [0.7, 1.5, 3.0, 6.0]
recipe:
  patch: null  # by default [1,96,96]
  batch_size: 16
  learning_rate: 0.1  # of the trees, and of the bias
  optimizer: sgd
  momentum: 0
  weight_decay: 0
