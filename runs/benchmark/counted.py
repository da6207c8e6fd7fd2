"""Counts of the product's work, which do not depend on the machine.

This is the only file of the scoreboard that names the product's insides. It wraps the routines at
the bottom of each propagator, so the counts hold whatever the solvers above them look like.

- `factorizations`: of I − ΓD, or of the finite-difference stencil.
- `solves`: one shot's field at one frequency, forward, adjoint or differentiated.
- `products`: one application of a linear model: Born's, a backpropagation, or straight rays.
"""

import functools
import pkgutil
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

COUNTS = "factorizations", "solves", "products"


def _one(*_: Any, **__: Any) -> float:
    return 1


def _rows(_: Any, incident: Any, *__: Any, **___: Any) -> float:
    return len(incident)


def _fields(_: Any, chi: Any, incident: Any, *__: Any) -> float:
    """Each of a batch's fields has the size of χ."""
    return incident.size // chi.size


def _half_of_the_columns(_: Any, __: Any, sides: Any) -> float:
    """A solve with the stencil is a way up through its factors, and a way down."""
    return sides.shape[1] / 2


#: Each routine, what it counts as, and how much a call with given arguments adds.
ROUTINES: dict[str, tuple[str, Callable[..., float]]] = {
    "propagators.volume_integral.scatterer:DenseSolver.__init__": ("factorizations", _one),
    "propagators.volume_integral.scatterer:DenseSolver.__call__": ("solves", _rows),
    "propagators.volume_integral.krylov:KrylovSolver.__call__": ("solves", _rows),
    "propagators.finite_difference.dissection:Factors.__init__": ("factorizations", _one),
    "propagators.finite_difference.dissection:Factors.condense": ("solves", _half_of_the_columns),
    "propagators.finite_difference.dissection:Factors.expand": ("solves", _half_of_the_columns),
    # The spectral propagator and Maxwell's both solve with this one.
    "propagators.spectral.gmres:total_field": ("solves", _fields),
    "propagators.marching.layers:March.field": ("solves", _one),
    "propagators.marching.layers:March.jvp": ("solves", _one),
    "propagators.marching.layers:March.vjp": ("solves", _one),
    "propagators.delays:Delays.__call__": ("products", _one),
    "propagators.delays:Delays.delay_and_sum": ("products", _one),
    "acquisition.rays:line_integrals": ("products", _one),
    "acquisition.rays:integrals_of": ("products", _one),
    "data.gridding:backpropagated": ("products", _one),
    "data.modes:Modes.single_scattering": ("products", _one),
    "inverse.descent.normal:NormalEquations.__call__": ("products", _one),
}


def _found(routine: str) -> Any:
    try:
        return pkgutil.resolve_name(f"dctmc_cli.{routine}")
    except (ImportError, AttributeError):
        return None


def missing() -> list[str]:
    """The routines that this checkout does not have, and whose work therefore goes uncounted."""
    return [routine for routine in ROUTINES if _found(routine) is None]


def _rebind(old: Callable, new: Callable) -> None:
    """A module that has imported a function by its name holds a reference of its own."""
    for name, module in list(sys.modules.items()):
        if name.startswith("dctmc_cli") and vars(module).get(old.__name__) is old:
            setattr(module, old.__name__, new)


@contextmanager
def counting() -> Iterator[Counter]:
    """A tally of the work that this process does meanwhile, under the names of `COUNTS`."""
    tally, lock = Counter(), threading.Lock()

    def counted(function: Callable, name: str, amount: Callable[..., float]) -> Callable:
        @functools.wraps(function)
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            with lock:
                tally[name] += amount(*arguments, **keywords)
            return function(*arguments, **keywords)

        return wrapper

    with ExitStack() as undo:
        for routine, rule in ROUTINES.items():
            if (function := _found(routine)) is None:
                continue
            wrapper = counted(function, *rule)
            if "." in routine.partition(":")[2]:
                owner, _, method = routine.rpartition(".")
                undo.enter_context(mock.patch.object(_found(owner), method, wrapper))
            else:
                _rebind(function, wrapper)
                undo.callback(_rebind, wrapper, function)
        yield tally
