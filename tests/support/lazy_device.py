"""torch's lazy device: a real second device on a machine with no GPU."""

import functools

import torch._lazy.ts_backend


@functools.cache
def start_lazy_backend():
    """Start the backend, which may be done only once in a process."""
    torch._lazy.ts_backend.init()
