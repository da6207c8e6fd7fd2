"""Linear algebra, FFTs, threads and devices, with no physics in them.

In every layer above, a matrix of fields holds one field a row and one voxel a column.
"""

import importlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from numpy.linalg import LinAlgError
from numpy.typing import NDArray

from dctmc_cli.errors import ForwardSolveError

Array: TypeAlias = NDArray[Any]
Map: TypeAlias = Callable[[Array], Array]

#: What a computation on an unlucky image may end in. None of them may cost a run its result.
BREAKDOWNS = ForwardSolveError, LinAlgError, FloatingPointError
#: Single precision reaches this relative residual with room to spare.
SINGLE_PRECISION_TOLERANCE = 1e-5
#: The slack that takes whichever discretisation costs least. An infinite one takes that of the
#: first-order steps.
CHEAPEST = 1e300
#: On arrays of COMPILED_POINTS or more, compiled loops repay the half second they take to load.
COMPILED_POINTS = 2**17


def is_tensor(value: Any) -> bool:
    """Whether it is one of PyTorch's. Asking does not load PyTorch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def namespace(array: Array) -> Any:
    """The functions of the array API standard that work on this array, on its own device."""
    if hasattr(array, "__array_namespace__"):
        return array.__array_namespace__()
    return importlib.import_module("array_api_compat.torch")


class Derivatives(NamedTuple):
    """A function's `value` at a point, with the products by its Jacobian and by its adjoint."""

    value: Array
    jvp: Map
    vjp: Map


class AntennaFields(NamedTuple):
    """Φ as `value`, with the total fields (antennas, components, N) of the two sides.

    By reciprocity, δΦ(d, s) = Σ slope(δχ)·seen[d]·lit[s], over the components and the voxels. The
    `slope` is a symmetric map of images (·, N), which carries the units of Φ.
    """

    value: Array
    seen: Array
    lit: Array
    slope: Map
