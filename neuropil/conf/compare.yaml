# One table and one plot of error against time, of finished runs or of sweeps.
#
#   neuropil compare runs/a runs/b runs/sweep output=compare.png

runs: []
output: compare.png            # or .svg or .pdf
criterion: adapted_rand_error  # the error to plot and to sort by
overwrite: false
