# Write the network of a checkpoint as ONNX: a U-Net or a boundary net, or a model's earlier one.
#
#   neuropil export checkpoint=snemi3d-fast output=fast.onnx

checkpoint: ???
output: ???
trust: false
overwrite: false
