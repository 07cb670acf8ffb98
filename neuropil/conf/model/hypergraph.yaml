# Training fits the boosted edges, which give the cues. The tracer itself has no weights.
defaults:
  - boosted_edges@earlier
  - _self_

_target_: neuropil.models.hypergraph.module.HypergraphTracer
architecture: {}
recipe: {}
settings:
  variant: hgraph3d   # or propagate, bigraph3d, graph_cut
  zeta: auto          # 0.8, or 0.97 from the image alone
  candidates: 4       # labels that a node keeps; null solves exactly
  weights: affinity   # or appearance, as in the paper
  sharpness: 16
  ridges: 2.0         # the scale of the untrained cues, which serve if there are no others
  superpixels: null   # slic or watershed
  spacing: 12
  neighbours: 4
  seed_threshold: 0.85
  faint: 0.3
  seed_merge: 0.85
  levels: [0.75]
  chain: 2
  skip: 0.5
  cue_weight: 50
  refine: 0
  seeding: profiles   # or unlike, as in the paper
  begin_below: 0.25
  join: auto          # 0.7, or the cues' own threshold if that is higher; training tunes it
  targets: null
