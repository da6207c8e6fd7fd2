"""From the voxels' χ and ρ to one potential on a frequency's own mesh.

With s = ρ^−½, the field s·u obeys the wave equation at constant density, with the potential

    V = χ − ∇²s/(4πk²s)

(Bergmann, 1946). Outside the body s is 1, so the transducers see u itself.
"""

import numpy as np

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array, Derivatives, namespace
from dctmc_cli.numerics.arrays import flat, like
from dctmc_cli.numerics.linalg import along_axes
from dctmc_cli.propagators.base import Setting

#: Where speed is all that counts, a mesh has at most QUICK_NODES nodes to a wavelength.
QUICK_NODES = 5.0
#: A frequency gets its own mesh if that has a spacing ≥ COARSER·h, and FEWEST_NODES a side.
COARSER, FEWEST_NODES = 1.2, 16


def mesh_for(at: Setting) -> Grid:
    """No frequency needs more nodes to a wavelength than the highest has on the user's grid."""
    grid, top = at.grid, at.background.at(at.highest).band
    if at.backend.slack == np.inf and not at.medium.dense:
        top = max(top, 2 * np.pi / (QUICK_NODES * grid.spacing))
    factor = min(top / at.background.band, min(grid.shape) / FEWEST_NODES)
    if factor < COARSER:
        return grid
    shape = tuple(int(np.ceil(n / factor)) + 1 for n in grid.shape)
    return Grid(shape, factor * grid.spacing, grid.center)


def _second_derivative(count: int) -> Array:
    """Of the band-limited function through `count` values, a unit apart."""
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return np.where(lags, -2 * (-1.0) ** lags / np.maximum(lags, 1) ** 2, -(np.pi**2) / 3)


class Potential:
    def __init__(self, grid: Grid, mesh: Grid, k: complex) -> None:
        self._shape, self._bend = grid.shape, complex(1 / (4 * np.pi * (k * mesh.spacing) ** 2))
        # A sinc keeps the mesh's band.
        self._carry = [
            np.sinc(np.subtract.outer(nodes, voxels) / mesh.spacing) * grid.spacing / mesh.spacing
            for nodes, voxels in zip(mesh.axes(), grid.axes(), strict=True)
            if mesh != grid
        ]
        self._second = [_second_derivative(n) for n in mesh.shape]

    def _to_mesh(self, image: Array) -> Array:
        return along_axes(self._carry, namespace(image).reshape(image, self._shape))

    def _to_grid(self, values: Array) -> Array:
        return flat(along_axes([matrix.T for matrix in self._carry], values))

    def _laplacian(self, values: Array) -> Array:
        xp = namespace(values)
        parts = (
            xp.moveaxis(xp.tensordot(like(matrix, values), values, axes=([1], [axis])), 0, axis)
            for axis, matrix in enumerate(self._second)
        )
        return sum(parts, next(parts))

    def __call__(self, chi: Array, density: Array | None) -> Derivatives:
        """V in the mesh's shape. Its `vjp` is the transpose, with no conjugate, and gives (·,
        N)."""
        xp = namespace(chi)
        if density is None:
            return Derivatives(
                self._to_mesh(chi),
                lambda step: self._to_mesh(step[0, :]),
                lambda values: self._to_grid(values)[None, :],
            )
        excess, slope = self._to_mesh(density**-0.5 - 1), -0.5 * density**-1.5
        ratio = self._laplacian(excess) / (1 + excess)

        def jvp(step: Array) -> Array:
            change = self._to_mesh(slope * xp.real(step[1, :]))
            bent = (self._laplacian(change) - ratio * change) / (1 + excess)
            return self._to_mesh(step[0, :]) - self._bend * bent

        def vjp(values: Array) -> Array:
            scaled = xp.real(-self._bend * values / (1 + excess))
            by_density = slope * self._to_grid(self._laplacian(scaled) - ratio * scaled)
            return xp.stack([self._to_grid(values), by_density])

        return Derivatives(self._to_mesh(chi) - self._bend * ratio, jvp, vjp)
