# Motor imagery: ImageryNet + EEGNet. Needs the braindecode extra.
#   torch-bttda fit --config configs/imagery_eegnet.yaml --data.path recording.npz
trainer:
  max_epochs: 30
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_auc, mode: max}
model:
  paradigm: imagery
  backbone: EEGNet
  lr: 0.003
