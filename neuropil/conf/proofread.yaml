# Correct a segmentation in Neuroglancer. The same command carries on. A volume is path or path:key.
#
#   neuropil proofread graph=graph
#   neuropil proofread image=volume.h5:raw segmentation=seg.h5

graph: null        # a folder of `neuropil infer graph=...`, whose voxels are read on demand
image: null        # with a graph, by default the one that was segmented, if that is local
segmentation: null # in place of a graph: any labels, which are held in memory
truth: null
uncertainty: null  # a map to show; by default, the chance of an error at each contact
cues: snemi3d-unet # without a graph, finds the boundaries for splits; best is one of your tissue
boundaries: null   # a saved map of them, in its place
edits: null        # the folder for the log; by default beside the graph or the segmentation
start: null        # [z,y,x] of a region, in the image. With a graph, it cuts only the export
size: null
voxel_size: null   # [z,y,x] in nm; by default the files'
host: 127.0.0.1
port: 0            # 0 is any free one
browser: true      # open the page
trust: false       # allow cues to name a class outside neuropil
export: null       # a new folder: write the corrected volume there, and serve no page
objects: []        # with export, the ids to write as meshes and skeletons
