"""A frozen linear decoder as one affine map."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import as_tensor, check_shape
from torch_bttda.data.devices import to_device
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.head import BTTDAHead, LDAHead
from torch_bttda.nn.layers import BTTDALayer, HODALayer
from torch_bttda.nn.standardize import Standardize

# Exact types: a subclass may compute anything. Dropout and batch norm are taken in eval mode.
AFFINE = {
    *(Standardize, BTTDALayer, HODALayer, LDAHead),
    *(nn.Identity, nn.Flatten, nn.Unflatten, nn.Linear, nn.Conv1d, nn.Conv2d),
    *(nn.AvgPool1d, nn.AvgPool2d, nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d),
    *(nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.BatchNorm1d, nn.BatchNorm2d),
}


class Affine(nn.Module):
    """Computes `X.flatten(1) @ weight.T + bias`, for trials of one shape.

    Parameters
    ----------
    weight : Tensor of shape (outputs, D1 * ... * DK)
    bias : Tensor of shape (outputs,)
        Both become frozen parameters of the same names.
    input_shape, output_shape : sequence of int
        The shapes of one trial and of its output.
    """

    def __init__(
        self, weight: Tensor, bias: Tensor, input_shape: Sequence[int], output_shape: Sequence[int]
    ) -> None:
        super().__init__()
        self.input_shape, self.output_shape = tuple(input_shape), tuple(output_shape)
        self.weight = nn.Parameter(weight, requires_grad=False)
        self.bias = nn.Parameter(bias, requires_grad=False)

    def forward(self, X: Tensor) -> Tensor:
        """Apply the map.

        Parameters
        ----------
        X : array or Tensor of shape (trials, *input_shape)

        Returns
        -------
        output : Tensor of shape (trials, *output_shape)
        """
        weight: Tensor = self.weight
        bias: Tensor = self.bias
        if not isinstance(X, Tensor):
            X = to_device(as_tensor(X), weight.device)
        check_shape(X.shape, self.input_shape, "The affine map")
        if X.dtype != weight.dtype:
            X = X if X.is_floating_point() else X.to(weight.dtype)
            weight, bias = weight.to(X.dtype), bias.to(X.dtype)
        output = nn.functional.linear(X.flatten(1), weight, bias)
        return output if len(self.output_shape) == 1 else output.unflatten(1, self.output_shape)

    def extra_repr(self) -> str:
        return f"input_shape={self.input_shape}, output_shape={self.output_shape}"


def to_affine(model: nn.Module, *, input_shape: Sequence[int] | None = None) -> nn.Module:
    """Collapse a fitted linear model, as it is in eval mode, into one affine map.

    Parameters
    ----------
    model : nn.Module
        A layer or a (nested) `nn.Sequential` of this package's linear layers and torch's linear
        modules. Anything else is refused by name.
    input_shape : sequence of int, optional
        The shape of one trial. Needed only if the model does not start with one of our layers.

    Returns
    -------
    affine : nn.Module
        Frozen, with `weight` of shape (outputs, D1 * ... * DK) and `bias` of shape (outputs,).
    """
    steps = _steps(model, "model")
    if input_shape is None:
        if not steps or not isinstance(steps[0], FittedLayer):
            raise ValueError("Give input_shape: the model does not start with a fitted layer.")
        input_shape = steps[0].input_shape or ()
    tensors = [t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point()]
    like = tensors[0] if tensors else torch.empty(0)

    with full_precision():
        exact = copy.deepcopy(nn.Sequential(*steps)).cpu().double().eval().requires_grad_(False)
        origin = torch.zeros(math.prod(input_shape), dtype=torch.float64, device="cpu")
        bias = exact(origin.clone().view(1, *input_shape))[0]
        jacobian = torch.func.jacrev(
            lambda x: exact(x.view(1, *input_shape)).flatten(), chunk_size=256
        )
        parts = jacobian(origin).contiguous(), bias.flatten()
        weight, offset = (to_device(part, like.device, like.dtype) for part in parts)
        return Affine(weight, offset, input_shape, bias.shape)


def _steps(module: nn.Module, path: str) -> list[nn.Module]:
    """Flatten a model into its modules, or name the first that is not known to be affine."""
    if module._forward_hooks or module._forward_pre_hooks:
        raise ValueError(
            f"to_affine takes linear modules only, but {path} ({type(module).__name__}) has a "
            "forward hook, which may be nonlinear. Remove the hook first."
        )
    if isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward:
        names = {child: name for name, child in module.named_children()}
        return [step for child in module for step in _steps(child, f"{path}.{names[child]}")]
    if type(module) is BTTDAHead:
        require_fit(module)
        return [*_steps(module.layer, f"{path}.layer"), *_steps(module.linear, f"{path}.linear")]
    if type(module) not in AFFINE or not getattr(module, "track_running_stats", True):
        raise ValueError(
            f"to_affine takes linear modules only, but {path} is a {type(module).__name__}, "
            "which is nonlinear or not known to be linear."
        )
    if isinstance(module, FittedLayer):
        require_fit(module)
    return [module]
