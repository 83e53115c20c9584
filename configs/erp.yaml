# Event-related potentials: ERPNet as fitted, with no gradient descent. The one epoch scores it.
#   torch-bttda fit --config configs/erp.yaml --data.path recording.npz
# If the files do not tell their sampling rate, add --data.sfreq, in Hz.
trainer:
  max_epochs: 1
model:
  paradigm: erp
