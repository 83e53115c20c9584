# BTTDA + LDA, fitted and then fine-tuned. Epoch 0 scores the fitted model, so the
# checkpoint that is kept is fine-tuned only if that helped on the validation trials.
#   torch-bttda fit --config configs/finetune.yaml --data.path recording.npz
trainer:
  max_epochs: 10
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: val_auc, mode: max}
model:
  n_blocks: 4
  toeplitz: [-1]
  unfreeze_at: 1
  lr: 0.01
  lr_factor: 0.1
