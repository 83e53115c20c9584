# Event-related potentials: ERPNet + EEGNet. Needs the braindecode extra.
#   torch-bttda fit --config configs/eegnet.yaml --data.path recording.npz
trainer:
  max_epochs: 30
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_auc, mode: max}
model:
  paradigm: erp
  backbone: EEGNet
  lr: 0.003
