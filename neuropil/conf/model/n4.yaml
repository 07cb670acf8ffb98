defaults:
  - /shared/boundary@_here_
  - _self_

architecture:
  design: n4
