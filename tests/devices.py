"""Devices for the tests: a pretend one, and PyTorch's. On both, a stray transfer is an error."""

import contextlib
import weakref
from unittest import mock

import array_api_strict
import pytest

from dctmc_cli.numerics.device import Device, gpu_count
from dctmc_cli.runner.setup import placement


class Pretend(Device):
    xp, place = array_api_strict, array_api_strict.Device("device1")


@contextlib.contextmanager
def pretending():
    """Meanwhile `--device torch-cpu` is the pretend device."""
    with mock.patch.object(
        placement, "opened", lambda name: (Device if name == "cpu" else Pretend)(name)
    ):
        yield Pretend("torch-cpu")


@contextlib.contextmanager
def with_torch():
    """A GPU if there is one. Otherwise the processor, made as strict about NumPy's arrays and about
    tensors that were given no device."""
    import torch

    if gpu_count():
        yield Device("cuda")
        return
    with mock.patch.object(torch.Tensor, "__array__", None), torch.device("meta"):
        yield Device("torch-cpu")


def on_devices(cases, quick):
    """Parameters (case, context): all on PyTorch, and on the pretend device the `quick` ones."""
    named = {"/".join(case) if isinstance(case, tuple) else case: case for case in cases}
    assert set(quick) <= set(named)
    return [
        pytest.param(case, context, id=f"{context.__name__}-{name}", marks=marks)
        for name, case in named.items()
        for context, marks in (
            (with_torch, [pytest.mark.gpu]),
            (pretending, [pytest.mark.slow] * (name not in quick)),
        )
    ]


@contextlib.contextmanager
def peak_memory(device):
    """Gives a list, whose last entry is then the most bytes that tensors have held meanwhile."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    peaks, live = [0], {}
    if device.gpu:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        yield peaks
        peaks.append(torch.cuda.max_memory_allocated() - before)
        return

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            found = function(*arguments, **(keywords or {}))
            for tensor in filter(torch.is_tensor, (found, *arguments)):
                if id(storage := tensor.untyped_storage()) not in live:
                    live[id(storage)] = storage.nbytes()
                    weakref.finalize(storage, live.pop, id(storage))
                    peaks[0] = max(peaks[0], sum(list(live.values())))
            return found

    with Counting():
        yield peaks
