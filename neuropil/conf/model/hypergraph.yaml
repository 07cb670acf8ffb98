# Training fits the boosted edges, which give the cues. The tracer itself has no weights.
defaults:
  - boosted_edges@earlier
  - _self_

_target_: neuropil.models.hypergraph.module.HypergraphTracer
architecture: {}
recipe: {}
settings:
  variant: propagate  # or hgraph3d, bigraph3d, graph_cut
  zeta: 0.7
  superpixels: null   # slic or watershed
  spacing: 12
  neighbours: 5
  seed_threshold: 0.75
  seed_merge: 0.85
  chain: 2
  cue_weight: 100
  refine: 0
  seeding: profiles   # or unlike, as in the paper
  begin_below: 0.2
  targets: null
