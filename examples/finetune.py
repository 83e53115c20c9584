"""BTTDA + LDA, fitted and then fine-tuned. Usage: python finetune.py [recording]"""

import sys

from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_bttda.lightning import BTTDAModule, TrialsDataModule

seed_everything(0)
data = TrialsDataModule(path=sys.argv[1] if sys.argv[1:] else None)
# Epoch 0 scores the fitted model, so the best checkpoint is fine-tuned only if that helped.
module = BTTDAModule(n_blocks=4, toeplitz=(-1,), unfreeze_at=1, lr=0.01, lr_factor=0.1)
trainer = Trainer(max_epochs=10, callbacks=[ModelCheckpoint(monitor="val_auc", mode="max")])
trainer.fit(module, data)
trainer.test(module, data, ckpt_path="best")
