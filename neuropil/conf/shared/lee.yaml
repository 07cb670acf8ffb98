# How Lee et al. 2015 trained each network, but for its output patch.
batch_size: 1
stride: 1
dense_share: 0.0
border: thick
initialisation: paper
optimizer: sgd
learning_rate: 0.01
momentum: 0.9
weight_decay: 0.0
warmup: 0.0
decay: false
