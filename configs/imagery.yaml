# Motor imagery: ImageryNet as fitted, with no gradient descent. The one epoch only scores it.
#   torch-bttda fit --config configs/imagery.yaml --data.path recording.npz
# If the files do not tell their sampling rate, add --data.sfreq, in Hz.
trainer:
  max_epochs: 1
model:
  paradigm: imagery  # trials start at the cue
