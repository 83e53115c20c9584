"""What CUDA refuses and the CPU allows, checked on every operation on any other device.

torch's lazy device stands in for a GPU. Its own backend crashes in backward passes and under a
dispatch mode, so here its tensors are the host's, and only say that they lie elsewhere.
"""

import functools
import traceback
from contextlib import contextmanager

import torch
from lazy_device import start_lazy_backend
from torch.utils._python_dispatch import TorchDispatchMode

# For each entry in the documentation of `torch.use_deterministic_algorithms` that raises in some
# release of torch, the operators behind it. Sparse and quantized tensors do not occur here.
NONDETERMINISTIC = {
    "AvgPool3d": "avg_pool3d_backward",
    "AdaptiveAvgPool2d": "_adaptive_avg_pool2d_backward",
    "AdaptiveAvgPool3d": "_adaptive_avg_pool3d_backward",
    "MaxPool3d": "max_pool3d_with_indices_backward",
    "AdaptiveMaxPool2d": "adaptive_max_pool2d_backward",
    "FractionalMaxPool2d": "fractional_max_pool2d_backward",
    "FractionalMaxPool3d": "fractional_max_pool3d_backward",
    "MaxUnpool1d": "max_unpool2d",
    "MaxUnpool2d": "max_unpool2d",
    "MaxUnpool3d": "max_unpool3d",
    "interpolate": "upsample_linear1d_backward upsample_bilinear2d_backward "
    "upsample_bicubic2d_backward upsample_trilinear3d_backward",
    "ReflectionPad1d": "reflection_pad1d_backward",
    "ReflectionPad2d": "reflection_pad2d_backward",
    "ReflectionPad3d": "reflection_pad3d_backward",
    "NLLLoss": "nll_loss2d_forward",  # the loss of (trials, classes) logits is deterministic
    "CTCLoss": "_ctc_loss_backward",
    "EmbeddingBag": "_embedding_bag_backward",
    "put_": "put put_",
    "histc": "histc",
    "bincount": "bincount",
    "kthvalue": "kthvalue",
    "median": "median nanmedian",
    "grid_sample": "grid_sampler_2d_backward grid_sampler_3d_backward",
    "cumsum": "cumsum cumsum_",
    "scatter_reduce": "scatter_reduce scatter_reduce_",
}
OPERATORS = {name for names in NONDETERMINISTIC.values() for name in names.split()}
# Only these take tensors of the host beside those of a device: copies, and indexing by the host's.
COPIES = {"copy_", "_copy_from", "_copy_from_and_resize", "_has_compatible_shallow_copy_type"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
MAX_EIGH_BATCH = 1024
LAZY = torch.device("lazy", 0)


class SimulatedTensor(torch.Tensor):
    """A tensor of the lazy device that keeps its values in `on_host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        geometry = values.shape, values.stride(), values.storage_offset()
        return cls._make_wrapper_subclass(cls, *geometry, dtype=values.dtype, device=LAZY)

    def __init__(self, values):
        self.on_host = values

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return simulate(function, args, kwargs or {})

    def tolist(self):
        return self.on_host.tolist()

    def __repr__(self):
        return f"simulated {self.on_host}"


def mapped(change, kind, value):
    if isinstance(value, list | tuple):
        return type(value)([mapped(change, kind, part) for part in value])
    return change(value) if isinstance(value, kind) else value


def simulate(function, args, kwargs):
    """Run an operator from, on or to the lazy device, on the host."""
    on_host = functools.partial(mapped, lambda X: X.on_host, SimulatedTensor)
    plain_args, kwargs = on_host(args), {name: on_host(value) for name, value in kwargs.items()}
    ends_there = (kwargs.get("device") or LAZY).type == "lazy"
    if ends_there and kwargs.get("device"):
        kwargs["device"] = "cpu"
    result = function(*plain_args, **kwargs)
    if function._schema.is_mutable and result is plain_args[0]:
        return args[0]
    return mapped(SimulatedTensor, torch.Tensor, result) if ends_there else result


def tensors_in(values):
    for value in values:
        if isinstance(value, list | tuple):
            yield from tensors_in(value)
        elif isinstance(value, torch.Tensor):
            yield value


def fault_of(name, args, tensors):
    """Return why CUDA would refuse an operator that has some of its tensors there, or None."""
    if name in INDEXING:
        is_mixed = args[0].is_cpu or any(
            value.is_cpu and value.ndim for value in tensors_in(args[2:])
        )
    else:
        is_mixed = name not in COPIES and any(tensor.is_cpu and tensor.ndim for tensor in tensors)
    if is_mixed:
        return "gets tensors on two devices"
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > MAX_EIGH_BATCH:
        return "gets too many matrices"
    is_exempt = {
        "bincount": len(tensors) == 1,  # without weights
        "cumsum": not tensors[0].is_floating_point(),
        "median": len(args) == 1,  # over the whole tensor, without indices
        "nanmedian": len(args) == 1,
    }
    return "is not deterministic" if name in OPERATORS and not is_exempt.get(name) else None


class CudaRules(TorchDispatchMode):
    """Counts the operations off the host, notes those that CUDA would refuse, and may fail one.

    Faults are noted and not raised, so that no handler in the code under test can hide them.
    """

    def __init__(self, fail_at=None, error=torch.OutOfMemoryError):
        super().__init__()
        self.n_operations, self.faults, self.fail_at, self.error = 0, set(), fail_at, error

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.overloadpacket.__name__
        if torch.is_inference_mode_enabled():  # there, composite operators arrive whole
            with self:
                if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        tensors = list(tensors_in([*args, *kwargs.values()]))
        if any(not (tensor.is_cpu or tensor.is_meta) for tensor in tensors):
            self.n_operations += 1
            if self.n_operations == self.fail_at:
                raise self.error()
            if fault := fault_of(name, args, tensors):
                ours = [f for f in traceback.extract_stack() if "torch_bttda" in f.filename]
                place = f"{ours[-1].filename}:{ours[-1].lineno}" if ours else "backward or loop"
                self.faults.add(f"{name} {fault} ({place})")
        is_moved_there = getattr(kwargs.get("device"), "type", None) == "lazy"
        if is_moved_there or SimulatedTensor in types:
            return simulate(function, args, kwargs)
        return function(*args, **kwargs)


@contextmanager
def watched(**options):
    """Run a block with the lazy device simulated, and yield its `CudaRules`."""
    start_lazy_backend()
    # Otherwise `torch.tensor(..., device=)` moves its result where no mode can see it.
    torch._C._set_only_lift_cpu_tensors(True)
    try:
        with CudaRules(**options) as rules:
            yield rules
    finally:
        torch._C._set_only_lift_cpu_tensors(False)


@contextmanager
def under_cuda_rules():
    """Run a block in deterministic mode, and fail if CUDA would refuse any of it."""
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        with watched() as rules:
            yield
    finally:
        torch.use_deterministic_algorithms(before)
    assert not rules.faults, sorted(rules.faults)
    assert rules.n_operations, "nothing ran on the device"
