"""Γ, the Green's function between voxel centres with a zero diagonal, as a matrix or an FFT."""

from functools import cached_property
from typing import Protocol

import numpy as np

from dctmc_cli.model.green import green
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.convolution import Convolution
from dctmc_cli.propagators.finite_difference.solver import SparseSolver


class Coupled(Protocol):
    """A Γ of any kind of field, among voxels with lattice `indices` in a `box`."""

    kh: complex
    indices: Array

    @property
    def box(self) -> tuple[int, ...]: ...

    @property
    def padded(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __call__(self, rows: Array) -> Array: ...

    def matrix_like(self, values: Array) -> Array: ...


class Interaction(Convolution):
    """Γ among the voxels with lattice `indices` (n, ndim), in units of h."""

    def __init__(self, kh: complex, indices: Array) -> None:
        super().__init__(lambda distance: green(kh, distance, indices.shape[1]), 0, indices)
        self.kh = kh

    @cached_property
    def stencil(self) -> SparseSolver:
        """The sparse path's stand-in for Γ: its solver for the empty medium."""
        return SparseSolver(self.kh, self.box, self.indices, np.zeros(len(self)))
