# BTTDA + EEGNet, with kernels for ERPs at about 48 Hz. Needs the braindecode extra.
#   torch-bttda fit --config configs/eegnet.yaml --data.path recording.npz
trainer:
  max_epochs: 30
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_auc, mode: max}
model:
  toeplitz: [-1]
  backbone: EEGNet
  backbone_kwargs: {kernel_length: 24, depthwise_kernel_length: 8, pool1_kernel_size: 2, pool2_kernel_size: 4}
  lr: 0.003
