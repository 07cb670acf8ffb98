# Search a checkpoint's decoder settings on labelled tissue that it was not trained on.
#
#   neuropil tune checkpoint=snemi3d-unet image=my.h5:raw labels=my.h5:labels output=mine.ckpt

checkpoint: ???
image: ???
labels: ???
output: ???       # the new checkpoint
mask: null        # non-zero where the labels are complete
start: null       # [z,y,x] of a region
size: null
voxel_size: null  # [z,y,x] in nm; by default the files', or else the checkpoint's
criterion: cremi_score
decoders: [quantile, mean, multicut]  # for a model that gives boundaries or affinities
device: auto
trust: false
overwrite: false

# Any other option is a setting of the model, as in `neuropil infer`, and is stored too.
