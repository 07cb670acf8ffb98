# The config of a neuropil run.
run_dir: runs/unfinished
init: null
fine_tune: last
baseline: false
earlier: null
earlier_steps: null
trust: false
compile: false
seed: 0
criterion: cremi_score
tune: auto
self_labelling: true
minutes: null
reserved_minutes: 0
skeletons: null
skeleton_unit: auto
checkpoint_every: 4
test: false
resume: false
overwrite: false
data:
  downscale: 1
  resampling:
  - 1
  - 1
  - 1
  mean: null
  std: null
  padding: auto
  workers: null
  memory_gb: 4
  transforms: []
  augmentation:
    flip: true
    transpose: true
    warp: 0.5
    elastic: 2.0
    zoom: 0.15
    contrast: 0.2
    misalign: 0.15
    misalign_reach: 6
    missing: 0.05
    blur: 0.1
  _target_: neuropil.datamodules.custom.Custom
  image: tissue.h5:raw
  labels: tissue.h5:labels
  mask: null
  voxel_size: null
  ids: auto
  context: true
  validation_share: 0.2
  validation_side: null
  validation_image: null
  validation_labels: null
  validation_mask: null
  test_image: null
  test_labels: null
  test_mask: null
model:
  settings:
    decoder: quantile
    threshold: null
    thresholds:
      mean: 0.5
      quantile: 0.7
      multicut: 0.5
      components: 0.95
      zlateski: 0.95
      mutex: 0.5
    seed_threshold: 0.75
    seeding: distance
    faint: null
    outlines: nearest
    quantile: 0.75
    tta: false
    tile: null
    sections: false
    fill: true
    zlateski:
      low: 0.1
      high: 0.99
      edge: 0.3
      size: null
      rule: constant
      dust: 10
    all_axes: true
    half_views: false
    winograd: false
  _target_: neuropil.models.unet.module.AffinityUNet
  architecture:
    network: null
    widths:
    - 4
    - 4
    isotropic: null
    long_offsets: null
    fold: 1
  recipe:
    loss: null
    scheduler: null
    patch:
    - 4
    - 16
    - 16
    batch_size: 2
    optimizer: adamw
    learning_rate: 0.004
    momentum: 0.9
    weight_decay: 0.01
    warmup: 0.03
    decay: true
    malis: null
    malis_weight: 0.5
trainer:
  max_steps: 12
  max_time: null
  val_check_interval: 6
  log_every_n_steps: 1
  accelerator: auto
  devices: 1
  precision: 32
  accumulate_grad_batches: 1
  gradient_clip_val: null
  enable_progress_bar: true
logger:
  mode: disabled
callbacks: {}
