"""`reset_parameters` on composite models and on a user's layer."""

import copy

import pytest
import torch
from sklearn.exceptions import NotFittedError
from torch import nn

from torch_bttda import ERPNet, FittedLayer, ImageryNet, adapt_layers, fit_layers, simulate

RATE = 80.0
OLD, NEW = (simulate.erp(60, 3, 80, sfreq=RATE, target_share=0.5, seed=seed) for seed in (0, 1))


def reset(module):
    if hasattr(module, "reset_parameters"):
        module.reset_parameters()


def bttda_net(paradigm):
    net = pytest.importorskip("torch_bttda.braindecode").BTTDANet
    options = {"backbone": nn.Sequential(nn.AdaptiveAvgPool2d((1, 2)), nn.Flatten())}
    return net(3, 2, 80, sfreq=RATE, paradigm=paradigm, trainable=True, **options)


MODELS = {
    "ERPNet": lambda: ERPNet(RATE),
    "ImageryNet": lambda: ImageryNet(RATE).unfreeze(),
    "BTTDANet": lambda: bttda_net(None),
    "BTTDANet for ERPs": lambda: bttda_net("erp"),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_adapted_model_forgets_everything(name):
    adapted = adapt_layers(fit_layers(MODELS[name](), OLD.X, OLD.y), OLD.X[:40], OLD.y[:40])
    by_loop, by_apply = adapted, copy.deepcopy(adapted).apply(reset)
    for module in by_loop.modules():
        reset(module)
    expected = fit_layers(MODELS[name](), NEW.X, NEW.y)
    for model in (by_loop, by_apply):
        assert all(key.endswith(("format_version", "input_info")) for key in model.state_dict())
        with pytest.raises(NotFittedError):
            model(torch.from_numpy(NEW.X))
        fit_layers(model, NEW.X, NEW.y)
        torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=0, rtol=0)
        for found, new in zip(model.parameters(), expected.parameters(), strict=True):
            assert found.requires_grad == new.requires_grad


class Centre(FittedLayer):
    axes = {"mean": ("channels", "times")}

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(2.0))

    def fit_state(self, trials):
        return {"mean": trials.gather()[0].mean(0)}

    def forward(self, X):
        return self.scale * (self.check_input(X) - self.mean)


def test_a_users_layer_forgets_its_fit_and_keeps_what_it_was_built_with():
    layer = Centre().fit(OLD.X, OLD.y)
    layer.reset_parameters()
    assert not layer.is_fitted and set(layer.state_dict()) == {"format_version", "scale"}
    X = torch.from_numpy(NEW.X)
    torch.testing.assert_close(fit_layers(layer, X, NEW.y)(X), 2 * (X - X.mean(0)))
