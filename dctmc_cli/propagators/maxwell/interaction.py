"""Γ for a vector field: Green's tensor between voxels, less each voxel's own term."""

import numpy as np

from dctmc_cli.numerics import Array, Map
from dctmc_cli.numerics.arrays import Copies, Places, is_single, like, on_host
from dctmc_cli.numerics.device import HOST
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.maxwell.kernel import tensor_of


class TensorInteraction:
    """Γ (3n, 3n) among the numbered `voxels` (n,), each with its x, y and z in turn."""

    def __init__(self, setting: Setting, voxels: Array) -> None:
        self._setting, self._voxels = setting, voxels
        self.kh, self.box = setting.kh, setting.grid.shape
        self.indices = setting.grid.indices(voxels)
        self._matrices, self._products = Copies(), Copies()
        self.padded = tensor_of(setting, complex).padded

    def __len__(self) -> int:
        return 3 * len(self._voxels)

    def _dense(self, values: Array) -> Array:
        tables, count = tensor_of(self._setting, complex).tables(), len(self._voxels)
        lags = tuple(along[:, None] - along for along in self.indices.T.astype(np.int32))
        matrix: Array = np.empty(
            (count, 3, count, 3), np.complex64 if is_single(values) else complex
        )
        for row, column in np.ndindex(3, 3):
            matrix[:, row, :, column] = tables[row, column][lags]
        matrix = matrix.reshape(len(self), -1)
        np.fill_diagonal(matrix, 0)
        return like(matrix, values)

    def matrix_like(self, values: Array) -> Array:
        """The matrix, in the precision and on the device of `values`."""
        return self._matrices.get(values, self._dense)

    def _product(self, sample: Array) -> Map:
        at, shape = self._setting, (3, *self.box)
        device = HOST if on_host(sample) else at.device
        green = tensor_of(at, np.complex64 if is_single(sample) else complex, device)
        cells = np.add.outer(self._voxels, at.grid.size * np.arange(3)).ravel()
        own = Places(cells, 3 * at.grid.size, sample)
        return lambda rows: own.taken(green(own.spread(rows, shape))) - green.self_term * rows

    def __call__(self, rows: Array) -> Array:
        """The product with complex `rows` (r, 3n), in their precision and on their device."""
        return self._products.get(rows, self._product)(rows)
