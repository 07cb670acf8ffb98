# Segment a volume from a checkpoint. A volume is path or path:key.
#
#   neuropil infer checkpoint=snemi3d-unet input=volume.h5:raw output=seg.zarr

defaults:
  - engine: auto  # or memory, local, dask, slurm; conf/engine has their options
  - _self_

checkpoint: null  # a file, or the name of shipped weights
model: null       # in its place, one that needs no training: hypergraph
cues: null        # for that, a checkpoint that finds boundaries
input: ???
output: ???       # .h5, .tif, .zarr, .nrrd, .nii or .nii.gz
start: null       # [z,y,x] of a region to segment
size: null        # [z,y,x]; by default, up to the end
mask: null        # blocks in which this volume is 0 are skipped; it may be coarser than the input
exclude: null     # what is not 0 in this volume gets id 0 and joins nothing; it may be coarser too
graph: null       # a folder in which to store the supervoxels and their graph
lowest_threshold: 0.1  # the graph holds all merges down to this
shard: false      # true or [z,y,x]: .zarr outputs keep many chunks in each file
voxel_size: null  # [z,y,x] in nm; by default the input's, or else the checkpoint's
mean: null        # with std, the input's grey values; by default as in training
std: null
padding: auto     # the canvas around aligned sections gets id 0: auto, none, or its grey value
device: auto      # cpu, cuda, cuda:1, ...
precision: auto   # 32, bf16 or 16
compile: false    # run the networks through torch.compile: true, or the name of a backend
check: true       # compare the result with the image's membranes, and warn if it is probably wrong
trust: false      # allow a checkpoint to name your own classes and files, and so to run code
overwrite: false

# Each setting of the checkpoint's model is an option too, and so is each map that it can save.
#
# U-Net, N4, VD2D and VD2D3D:
#   decoder=quantile|mean|multicut|mutex|zlateski|components  threshold=0.4  sections=true
#   tta=true  boundaries=map.h5  affinities=maps.h5
# Learned merging:
#   threshold=0.6  tta=false  boundaries=map.h5
# FFN:
#   fill=true  pad=true  consensus=true  agglomerate=true  seeds=points.csv  calls=calls.h5
# 3C:
#   mode=agglomerate|stream  seeds=labels.h5  seed_section=0  distance=2  decoding=argmax
# CConvLSTM:
#   seeds=labels.h5  seed_section=0  clip=4  outlines=masks
# Hypergraph:
#   seeds=labels.h5|points.csv  seeding=profiles|unlike  variant=hgraph3d|propagate  join=0.7  refine=3
#   uncertainty=map.h5  seed_gain=map.h5  corrections=points.csv
