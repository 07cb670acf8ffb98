# Check this installation: its versions and devices, each family of models on the device against
# the CPU, training in two ranks, and the speed. Put the output in a bug report.
#
#   neuropil doctor device=cuda

device: auto     # cpu, cuda, cuda:1, ...
precision: auto  # 32, bf16 or 16
families: null   # a list, such as [unet,ffn]; by default all
ranks: true      # also train in two processes
