defaults:
  - /shared/3c@_here_
  - unet@earlier
  - _self_

architecture:
  design: maxout
  widths: [32]  # maps after maxout
