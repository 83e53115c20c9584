# BTTDA + LDA as fitted, with no gradient descent: the one epoch only scores it.
#   torch-bttda fit --config configs/frozen.yaml --data.path recording.npz
trainer:
  max_epochs: 1
model:
  n_blocks: 4
  toeplitz: [-1]  # for ERPs, whose noise is stationary over time
