name: auto      # in memory if the region fits, and else local
block: null     # [z,y,x] in the input's voxels; by default 8 million of the model's
overlap: null   # [z,y,x] beyond each face; by default what the model's kind needs
workers: null   # by default as many as cores and memory allow, also where they share a GPU
threads: 1      # of each worker
retries: 2      # of a block that fails
patience: 600   # seconds to wait while there is no worker
