"""The forward operator as a function that PyTorch can differentiate.

It is imported when the operator is first given a tensor, and so PyTorch is loaded already.
"""

import importlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import fetched, is_complex, like
from dctmc_cli.operator.linearization import Linearization

torch: Any = importlib.import_module("torch")


class Scattering(torch.autograd.Function):
    """Φ of a `model`, from two functions of NumPy arrays: the `value`, and its linearization."""

    @staticmethod
    def forward(
        context: Any,
        model: Any,
        value: Callable[[Array], Array],
        linearize: Callable[[Array], Linearization],
        differentiated: bool,
    ) -> Any:
        # An optimiser may change the tensor in place, while the linearization holds its values.
        values = fetched(model).copy()
        context.linearized, context.real = cache(partial(linearize, values)), not is_complex(model)
        return like(context.linearized().value if differentiated else value(values), model)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, residual: Any) -> tuple[Any, None, None, None]:
        """PyTorch's gradient by a complex z is ∂/∂Re z + i·∂/∂Im z, which is what Jᴴ carries."""
        gradient = context.linearized().vjp(residual)
        return gradient.real if context.real else gradient, None, None, None

    @staticmethod
    def jvp(context: Any, step: Any, *_: Any) -> Any:
        return context.linearized().jvp(step)


def differentiable(model: Any, *functions: Callable[[Array], Any]) -> Any:
    """With the two functions of `Scattering`. Where no gradient is wanted, none is prepared."""
    return Scattering.apply(model, *functions, model.requires_grad and torch.is_grad_enabled())
