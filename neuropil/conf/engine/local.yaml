defaults:
  - auto
  - _self_

name: local
