# Look at a segmentation in Neuroglancer. Nothing is written. A volume is path or path:key.
#
#   neuropil view graph=graph
#   neuropil view image=volume.h5:raw segmentation=seg.h5 truth=volume.h5:labels

graph: null        # a folder of `neuropil infer graph=...`, whose voxels are read on demand
image: null        # with a graph, by default the one that was segmented, if that is local
segmentation: null # in place of a graph: any labels, which are held in memory
truth: null
uncertainty: null  # a map to show; by default, the chance of an error at each contact
cues: snemi3d-unet # without a graph, finds the boundaries for splits; best is one of your tissue
boundaries: null   # a saved map of them, in its place
edits: null        # a folder of `neuropil proofread`, to see its edits
start: null        # [z,y,x] of a region of a segmentation, in the image
size: null
voxel_size: null   # [z,y,x] in nm; by default the files'
host: 127.0.0.1
port: 0            # 0 is any free one
browser: true      # open the page
trust: false       # allow cues to name a class outside neuropil
