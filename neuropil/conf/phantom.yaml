# Generate synthetic tissue with exact labels, as the datasets raw and labels of one HDF5 file.
#
#   neuropil phantom output=tissue.h5 seed=1

output: ???
shape: [24, 192, 192]     # [z,y,x]
voxel_size: [30, 12, 12]  # in nm
seed: 0
overwrite: false
