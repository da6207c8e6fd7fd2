"""`python counted.py FILE ARGUMENT...` runs the dctmc of the current folder, and counts its solves.

A forward solve gives the field of every shot at one frequency: one set-up of I − DΓ, or one
factorization of the stencil. Where shots are solved apart, each counts as its share of the scan.
The count is written to FILE.
"""

import atexit
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.insert(0, os.getcwd())
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")

from dctmc_cli import api
from dctmc_cli.cli.main import main
from dctmc_cli.propagators.finite_difference.mesh import Mesh
from dctmc_cli.propagators.marching.layers import March
from dctmc_cli.propagators.spectral.propagator import Shots
from dctmc_cli.propagators.volume_integral.scatterer import Scatterer

solves: list[float] = []


def count(owner: type, method: str, share: Callable[..., float]) -> None:
    function = getattr(owner, method)

    def counted(*arguments: Any) -> Any:
        solves.append(share(*arguments))
        return function(*arguments)

    setattr(owner, method, counted)


if __name__ == "__main__":
    output = Path(sys.argv.pop(1))
    shots = api.read_data(sys.argv[sys.argv.index("--data") + 1]).scattered.shape[-1]
    count(Scatterer, "__init__", lambda *_: 1)
    count(Mesh, "factorize", lambda *_: 1)
    count(Shots, "total", lambda *_: 1 / shots)
    count(March, "__init__", lambda *_: 1 / shots)
    atexit.register(lambda: output.write_text(str(sum(solves))))
    main()
