"""Fitting a module's layers inside skorch's training loop."""

from typing import Any

from skorch import NeuralNet
from skorch.callbacks import Callback, LRScheduler
from torch.utils.data import DataLoader

from torch_bttda.nn.fit import fit_layers, unfitted_layers


class FitLayers(Callback):
    """A skorch callback that fits every unfitted layer on the training split.

    It runs before the first batch, never sees the validation split, and hands the new trainable
    parameters to the optimizer. It serves `BTTDANet` and any other module with such layers.
    """

    def on_epoch_begin(self, net: NeuralNet, dataset_train: Any = None, **kwargs: Any) -> None:
        # The first hook that is told the split. Splitting again could draw other trials.
        if unfitted_layers(net.module_):
            collate = net.get_params_for("iterator_train").get("collate_fn")
            loader = DataLoader(dataset_train, batch_size=256, collate_fn=collate)
            fit_layers(net.module_, loader)

    def on_batch_begin(self, net: NeuralNet, training: bool = False, **kwargs: Any) -> None:
        # By now other callbacks have frozen and unfrozen what they want to for this epoch.
        if training and len(net.history[-1, "batches"]) == 1:
            _optimize_new_parameters(net)


def _optimize_new_parameters(net: NeuralNet) -> None:
    groups = net.optimizer_.param_groups
    known = {id(parameter) for group in groups for parameter in group["params"]}
    new = [p for p in net.module_.parameters() if p.requires_grad and id(p) not in known]
    if not new:
        return
    if len(net.history) > 1:  # under way: keep the moments and the schedule
        groups[-1]["params"].extend(new)
        return
    # A new optimizer lets the patterns of `optimizer__param_groups` match the new parameters.
    net.initialize_optimizer()
    epoch = net.history.pop()  # a scheduler takes the history's length for the epochs done
    try:
        for _, callback in net.callbacks_:
            if isinstance(callback, LRScheduler):
                callback.on_train_begin(net)
    finally:
        net.history.append(epoch)
