"""ERPNet + EEGNet, for event-related potentials. Usage: python eegnet.py [recording]"""

import sys

from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_bttda.lightning import BTTDAModule, TrialsDataModule

seed_everything(0)
data = TrialsDataModule(path=sys.argv[1] if sys.argv[1:] else None)
module = BTTDAModule(paradigm="erp", backbone="EEGNet", lr=0.003)
trainer = Trainer(max_epochs=30, callbacks=[ModelCheckpoint(monitor="val_auc", mode="max")])
trainer.fit(module, data)
trainer.test(module, data, ckpt_path="best")
