"""The choice among the forward paths, by what they cost and what fits in memory."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import fft

from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.propagators.finite_difference.mesh import node_count

Path = Literal["dense", "fft", "sparse", "marching", "spectral"]

#: The tightest relative residual that the matrix-free path is asked for.
TIGHTEST_TOLERANCE = 1e-13
#: With fewer than four voxels to a wavelength, the stencil is not used unless it is asked for.
COARSEST_STENCIL = np.pi / 2


def stencil_difference(kh: complex, alpha: Array) -> float:
    """About how far the sparse path's Φ is from the other two's, relatively.

    They differ in second order of the contrast. There the stencil is the nearer to the true field.
    """
    contrast = 4 * np.pi * float(np.abs(alpha).max(initial=0))
    return 1e-4 + 0.05 * contrast * (1 + contrast) * abs(kh) ** 2


@dataclass(frozen=True)
class Backend:
    """What fits in memory: LU on `dense_limit` voxels, and the stencil on `sparse_limit` nodes.

    The quickest path is taken, unless one is `forced`. Dense and FFT compute the same model to
    round-off; the sparse path is taken only if it may differ from them by `slack`. If the
    field is `repeated` for many targets, the FFT path keeps A and B, and always takes the compiled
    loops, which are about three times as quick.
    """

    dense_limit: int = 6000
    sparse_limit: int = 10**7
    forced: Path | None = None
    slack: float = 0.0
    repeated: bool = False

    def within(self, slack: float) -> "Backend":
        return replace(self, slack=slack)

    def has_stencil(self, kh: complex, box: tuple[int, ...]) -> bool:
        """Whether the sparse path can serve voxels in that bounding box."""
        if len(box) != 2 or self.forced is not None:
            return len(box) == 2 and self.forced == "sparse"
        return abs(kh) <= COARSEST_STENCIL and node_count(box) <= self.sparse_limit

    def path(
        self, kh: complex, box: tuple[int, ...], alpha: Array, fields: int, tolerance: float
    ) -> Path:
        """For voxels with `alpha` (n,) in a `box`; `fields` counts the incident fields.

        The costs are in the time of a complex multiply-add inside BLAS.
        """
        if self.forced is not None:
            return self.forced
        n, points = len(alpha), math.prod(fft.next_fast_len(2 * m - 1, real=True) for m in box)
        steps = 2 + 2.5 * -np.log10(max(tolerance, TIGHTEST_TOLERANCE))
        step = (120 if tolerance >= SINGLE_PRECISION_TOLERANCE else 200) * points
        costs: dict[Path, float] = {"fft": fields * steps * step / (3 if self.repeated else 1)}
        if n <= self.dense_limit:
            costs["dense"] = n**3 / 3 + fields * n**2
        if self.has_stencil(kh, box) and stencil_difference(kh, alpha) <= self.slack:
            nodes = node_count(box)
            costs["sparse"] = 3e7 + nodes * (15_000 + 50 * np.sqrt(nodes) + 1500 * fields)
            # Krylov steps multiply with the wavelengths across the target, and with its contrast.
            contrast = 4 * np.pi * float(np.abs(alpha).max(initial=0))
            costs["fft"] *= 1 + abs(kh) * max(box) * (1 + 10 * contrast) / 100
        return min(costs, key=costs.__getitem__)
