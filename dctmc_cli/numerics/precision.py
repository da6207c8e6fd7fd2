"""Single precision in PyTorch's matrix products, whatever the caller has chosen for a network."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


def _without_tf32(torch: Any, undo: contextlib.ExitStack) -> None:
    try:
        chosen = torch.get_float32_matmul_precision()
    except RuntimeError:
        # The caller has used the switch that came with PyTorch 2.9, and the two must not be mixed.
        matmul = torch.backends.cuda.matmul
        undo.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
        matmul.fp32_precision = "ieee"
    else:
        if chosen != "highest":
            undo.callback(torch.set_float32_matmul_precision, chosen)
            torch.set_float32_matmul_precision("highest")


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Meanwhile neither TF32 nor autocast is on. This does not load PyTorch.

    Both keep three digits at most. GMRES takes its residual from a recurrence, so it would report
    five digits all the same.
    """
    with contextlib.ExitStack() as undo:
        if torch := sys.modules.get("torch"):
            _without_tf32(torch, undo)
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                undo.enter_context(torch.autocast(kind, enabled=False))
        yield
