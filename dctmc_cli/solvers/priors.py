"""Penalties on χ, each with the quadratic that touches it from above."""

from typing import Protocol

import numpy as np
from scipy import sparse

from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid
from dctmc_cli.solvers.base import PriorKind


class Prior(Protocol):
    """`corner` is the size of a jump in χ below which the penalty turns quadratic."""

    def value(self, chi: Array, corner: float) -> float: ...

    def unit(self, chi: Array) -> float:
        """The penalty of a single voxel at the largest |χ|, or a like small amount."""

    def matrix(self, chi: Array, corner: float) -> sparse.csr_array:
        """L (n, n) such that χᴴLχ, plus a constant, touches the penalty at `chi`."""


class Tikhonov:
    """‖χ‖²/2."""

    def value(self, chi: Array, corner: float) -> float:
        return float(np.vdot(chi, chi).real / 2)

    def unit(self, chi: Array) -> float:
        return float(np.abs(chi).max() ** 2 / 2)

    def matrix(self, chi: Array, corner: float) -> sparse.csr_array:
        return sparse.eye_array(len(chi), format="csr") / 2


class TotalVariation:
    """Σ (√(|χ_i − χ_j|² + corner²) − corner) over neighbours i, j; χ is zero off the support.

    Nothing is assumed beyond the faces of the grid, so a target may fill it.
    """

    def __init__(self, grid: Grid, voxels: Array) -> None:
        number = np.arange(grid.size).reshape(grid.shape)
        identity = sparse.eye_array(grid.size, format="csr")
        steps = [
            identity[np.delete(number, 0, axis).ravel()]
            - identity[np.delete(number, -1, axis).ravel()]
            for axis in range(grid.ndim)
        ]
        jumps = sparse.vstack(steps, format="csc")[:, voxels].tocsr()
        self.jumps = jumps[np.diff(jumps.indptr) > 0]

    def value(self, chi: Array, corner: float) -> float:
        return float(np.sum(np.hypot(np.abs(self.jumps @ chi), corner) - corner))

    def unit(self, chi: Array) -> float:
        return float(6 * np.abs(chi).max())

    def matrix(self, chi: Array, corner: float) -> sparse.csr_array:
        weights = sparse.diags_array(0.5 / np.hypot(np.abs(self.jumps @ chi), corner))
        return (self.jumps.T @ weights @ self.jumps).tocsr()


def make_prior(kind: PriorKind, grid: Grid, voxels: Array) -> Prior | None:
    if kind == "total-variation":
        return TotalVariation(grid, voxels)
    return Tikhonov() if kind == "tikhonov" else None
