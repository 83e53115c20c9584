"""Keeps the import paths of earlier releases working, since programs and pickles name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module that no longer exists, the modules that now hold what it held.
MOVED = {
    "extras": "checks",
    "rules": "checks",
    "outputs": "io.writing",
    "inputs": "",
    "inputs.arrays": "data.arrays io.epochs",
    "inputs.batches": "data.batches",
    "inputs.calibrating": "io.reading",
    "inputs.containers": "io.epochs",
    "inputs.devices": "data.devices",
    "inputs.eeglab": "io.eeglab",
    "inputs.epochs": "io.epochs",
    "inputs.events": "data.events",
    "inputs.files": "io.files",
    "inputs.labels": "data.labels",
    "inputs.layout": "data.info",
    "inputs.loaders": "data.loaders",
    "inputs.passes": "data.loaders",
    "inputs.shards": "data.distributed",
    "inputs.text": "io.files",
    "inputs.trials": "data.trials io.reading",
    "inputs.units": "data.info",
    "inputs.variables": "io.variables",
    "inputs.weights": "data.labels",
    "nn.batchnorm": "fitting.plan",
    "nn.fit": "fitting.driver nn.base fitting.tracing",
    "nn.optimizers": "",
    "nn.plan": "fitting.plan",
    "nn.probes": "fitting.tracing",
    "nn.reference": "nn.standardize",
    "nn.steps": "fitting.training",
    "nn.together": "fitting.batched",
    "core.shortcuts": "",
    "core.shortcuts.features": "core.tensor",
    "frontends.periods": "frontends.covariances",
    "core.features": "core.lda",
    "core.whitening": "core.tensor",
    "core.shortcuts.branches": "core.bttda",
    "core.shortcuts.kurtosis": "core.regularization",
    "core.shortcuts.moments": "core.scatter",
    "core.shortcuts.normal_equations": "core.hoda_forward",
    "core.shortcuts.spectrum": "core.subspaces",
    "core.shortcuts.stationarity": "core.regularization",
    "models.ridge": "models.tied",
    "models.stacking": "models.calibration",
    "frontends.sources": "frontends.evoked",
    "models.adapt": "transfer.layers",
    "models.adaptation": "transfer.adaptation",
    "models.alignment": "frontends.reference",
    "models.format1": "models.legacy",
    "models.heads": "transfer.layers",
    "models.online": "transfer.online",
    "estimators.fold": "estimators.search",
    "estimators.solver": "estimators.classifier",
    "braindecode.fitting": "braindecode.callback",
    "braindecode.initializing": "",
    "braindecode.hosting": "braindecode.base",
    "lightning.adapt": "cli.adapt",
    "lightning.bases": "lightning._compat",
    "lightning.chance": "lightning.metrics",
    "lightning.checkpoints": "lightning.checkpoint",
    "lightning.cli": "cli.train",
    "lightning.data": "lightning.datamodule",
    "lightning.description": "data.info",
    "lightning.fitting": "lightning.loop",
    "lightning.flags": "cli.options",
    "lightning.internals": "lightning._compat",
    "lightning.optimizers": "cli.optimizers",
    "lightning.parts": "lightning.datasets",
    "lightning.paths": "io.files",
    "lightning.resuming": "lightning.options",
    "lightning.scores": "lightning.metrics",
    "lightning.sources": "lightning.recordings",
    "lightning.selection": "lightning.loop",
    "lightning.writers": "cli.writers",
    "study.cli": "cli.benchmark",
    "study.statistics": "study.report",
    "study.store": "study.evaluation",
    "study.peers": "study.decoders",
}
# The names in those modules that have changed too.
RENAMED = {
    "written_whole": "atomic_write",
    "Description": "DataInfo",
    "numbered_trials": "trials_in_memory",
}


class _MovedModules(MetaPathFinder, Loader):
    """Imports a former path as a module that has the names of its successors."""

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, path = fullname.partition(".")
        if package != __package__ or path not in MOVED:
            return None
        is_package = any(other.startswith(f"{path}.") for other in MOVED)
        return ModuleSpec(fullname, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        for path in MOVED[module.__name__.partition(".")[2]].split():
            successor = vars(importlib.import_module(f"{__package__}.{path}"))
            names |= {name: value for name, value in successor.items() if name[:2] != "__"}
        names |= {old: names[new] for old, new in RENAMED.items() if new in names}


def install() -> None:
    """Let Python import the former paths. It asks here only for what it finds nowhere else."""
    sys.meta_path.append(_MovedModules())
