"""G₀ among the voxels: the inverse of the bulk's finite differences, by fast diagonalisation.

The operator −Δ − k² is a sum of one matrix for each axis, so their eigenvectors diagonalise it
(Lynch, Rice and Thomas, 1964). Beyond the grid each axis goes on in ever longer steps, to a wall of
the tissue or until the light has faded. A product with G₀ is then six products with small, real
matrices, which is several times quicker than a padded FFT, and has the walls in it.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from dctmc_cli.model.grid import Grid
from dctmc_cli.model.tissue import Diffuse
from dctmc_cli.numerics import Array

#: Each step beyond the grid is GROWTH times the last. That reflects under 1% of the light.
GROWTH = 1.3
#: An open axis ends FADED decay lengths beyond the grid, and reflects exp(−2·FADED) there.
FADED = 3.5


def _steps(distance: float) -> Array:
    """Those (n,) from an outermost voxel to a wall that is `distance` voxels away."""
    count = np.ceil(np.log1p(distance * (GROWTH - 1)) / np.log(GROWTH))
    steps = GROWTH ** np.arange(count)
    return steps * distance / steps.sum()


def _modes(count: int, before: float, after: float) -> tuple[Array, Array]:
    """The eigenvalues (m,) of −d²/dx² between two walls, and the eigenvectors (count, m) at the
    voxels. The walls lie that many voxels `before` the first and `after` the last."""
    first = _steps(before)[::-1]
    steps = np.concatenate([first, np.ones(count - 1), _steps(after)])
    roots = np.sqrt((steps[1:] + steps[:-1]) / 2)
    diagonal = (1 / steps[1:] + 1 / steps[:-1]) / roots**2
    values, vectors = linalg.eigh_tridiagonal(diagonal, -1 / (steps[1:-1] * roots[1:] * roots[:-1]))
    return values, (vectors / roots[:, None])[len(first) - 1 :][:count]


class Lattice:
    """G₀ on a whole `grid`, in units of h. `scale` is the c in G₀ = −c/(−Δ − k²)."""

    def __init__(self, background: Diffuse, grid: Grid) -> None:
        tissue, kh = background.tissue, background.k * grid.spacing
        self.shape, self.scale = grid.shape, 4 * np.pi * tissue.strength * grid.spacing**2
        modes = []
        for axis, centres in enumerate(grid.axes()):
            walls = tissue.walls if axis == tissue.axis else np.inf * np.array([-1, 1])
            gaps = np.abs(walls - centres[[0, -1]]) / grid.spacing
            modes.append(_modes(len(centres), *np.minimum(gaps, max(FADED / kh.imag, 1))))
        values, self._vectors = zip(*modes, strict=True)
        squares = np.asarray(sum(np.ix_(*values)))
        self._gains = -self.scale / (squares - (kh**2 if kh.real else -(kh.imag**2)))
        self._cast: dict[np.dtype, list[Array]] = {}

    def _factors(self, dtype: np.dtype) -> list[Array]:
        if dtype not in self._cast:
            x, y, z = self._vectors
            # The two parts of a complex number lie side by side along z, and are treated alike.
            z = np.kron(z, np.eye(2)) if dtype.kind == "c" else z
            real = np.finfo(dtype).dtype
            self._cast[dtype] = [
                *(own.astype(real) for own in (x, y, z)),
                self._gains.astype(dtype),
            ]
        return self._cast[dtype]

    def __call__(self, moments: Array) -> Array:
        """The fields of `moments` (r, *shape), in their precision. Real ones need steady light."""
        x, y, z, gains = self._factors(moments.dtype)
        work, count = np.ascontiguousarray(moments).view(x.dtype), len(moments)
        work = y.T @ (work.reshape(-1, len(z)) @ z).reshape(count, len(x), len(y), -1)
        work = x.T @ work.reshape(count, len(x), -1)
        work.view(moments.dtype)[...] *= gains.reshape(len(gains), -1)
        work = y @ (x @ work).reshape(count, len(x), y.shape[1], -1)
        return (work.reshape(-1, z.shape[1]) @ z.T).view(moments.dtype).reshape(moments.shape)

    def matrix(self, indices: Array) -> Array:
        """G₀ (n, n) among the voxels with lattice `indices` (n, 3), from a table of pairs."""
        table, places = self._gains, []
        for vectors, along in zip(self._vectors, indices.T, strict=True):
            used, numbers = np.unique(along, return_inverse=True)
            pairs = (vectors[used, None] * vectors[used]).reshape(len(used) ** 2, -1)
            table = np.tensordot(table, pairs, (0, 1))
            places.append(len(used) * numbers[:, None] + numbers)
        return table[*places]


class Coupling:
    """Γ among the numbered `voxels`: G₀ less the self term, which leaves a small diagonal."""

    def __init__(self, background: Diffuse, grid: Grid, voxels: Array) -> None:
        self._lattice, self._own = Lattice(background, grid), background.self_term(grid).real
        self._voxels, self.indices = voxels, grid.indices(voxels)
        self.kh, self.box, self.padded = background.k * grid.spacing, grid.shape, grid.shape

    def __len__(self) -> int:
        return len(self._voxels)

    @cached_property
    def _matrix(self) -> Array:
        return self._lattice.matrix(self.indices) - self._own * np.eye(len(self), dtype=complex)

    def matrix_like(self, values: Array) -> Array:
        """The matrix in the precision of `values`."""
        return self._matrix.astype(np.result_type(values, np.complex64), copy=False)

    def __call__(self, rows: Array) -> Array:
        """The product with complex `rows` (r, n), in their precision."""
        boxes = np.zeros((len(rows), np.prod(self.box)), rows.dtype)
        boxes[:, self._voxels] = rows
        fields = self._lattice(boxes.reshape(-1, *self.box)).reshape(len(rows), -1)
        return fields[:, self._voxels] - self._own * rows
