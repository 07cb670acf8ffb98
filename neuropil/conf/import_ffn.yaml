# Convert a checkpoint of google/ffn. TensorFlow is not needed.
#
#   neuropil import-ffn checkpoint=models/fib25/model.ckpt-27465036 output=ffn.ckpt

checkpoint: ???  # the name of its files, less .index and .data-*
output: ???      # a .ckpt file
pbtxt: null      # the inference request that you ran it with
overwrite: false

# A checkpoint does not hold what follows. What neither you nor pbtxt set is as for FIB-25.
fov: null         # [z,y,x]; FIB-25: [33,33,33]
deltas: null      # [z,y,x]; [8,8,8]
mean: null        # 128
std: null         # 33
pad_value: null   # 0.05
voxel_size: null  # [z,y,x] in nm; [10,10,10]

# Each FFN option of neuropil infer, such as move_threshold=0.6, can be stored too.
