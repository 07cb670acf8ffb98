# Plot the 2D Rand precision and recall of several runs in one figure, and print their best scores.
#
#   neuropil curves runs=[runs/n4,runs/vd2d,runs/vd2d3d] output=curves.png

runs: ???     # run folders, a sweep's folder, or files from neuropil evaluate line_search=true
output: ???   # .png, .svg or .pdf
names: null   # for the legend; by default the folders' or files'
overwrite: false
