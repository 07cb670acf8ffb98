defaults:
  - /shared/boundary@_here_
  - _self_

architecture:
  design: vd2d
