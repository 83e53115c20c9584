"""Two processes fit the layers and fine-tune them. Usage: python ddp.py [recording]"""

import sys

from lightning.pytorch import Trainer, seed_everything

from torch_bttda.lightning import BTTDAModule, TrialsDataModule

if __name__ == "__main__":
    seed_everything(0)
    data = TrialsDataModule(path=sys.argv[1] if sys.argv[1:] else None, batch_size=32)
    module = BTTDAModule(toeplitz=(-1,), unfreeze_at=1)
    trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=3)
    trainer.fit(module, data)
    trainer.test(module, data)
