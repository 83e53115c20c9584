"""BTTDA + LDA as fitted, in Lightning. Usage: python frozen.py [recording]"""

import sys

from lightning.pytorch import Trainer

from torch_bttda.lightning import BTTDAModule, TrialsDataModule

data = TrialsDataModule(path=sys.argv[1] if sys.argv[1:] else None)
module = BTTDAModule(n_blocks=4, toeplitz=(-1,))
trainer = Trainer(max_epochs=1)
trainer.fit(module, data)
trainer.test(module, data)
