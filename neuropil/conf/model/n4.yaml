defaults:
  - /shared/boundary@_here_
  - _self_

architecture:
  design: n4
recipe:
  learning_rate: 0.003
