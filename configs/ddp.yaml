# Two processes fit the layers on a shard each, and fine-tune them together.
#   torch-bttda fit --config configs/ddp.yaml --data.path recording.npz
trainer:
  accelerator: cpu
  devices: 2
  strategy: ddp
  max_epochs: 3
model:
  toeplitz: [-1]
  unfreeze_at: 1
data:
  batch_size: 32  # for each process
