defaults:
  - auto
  - _self_

name: memory
