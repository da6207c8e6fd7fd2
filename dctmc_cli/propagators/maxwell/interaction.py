"""Γ for a vector field: Green's tensor between voxels, less each voxel's own term."""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.maxwell.kernel import tensor_of


class TensorInteraction:
    """Γ (3n, 3n) among the numbered `voxels` (n,), each with its x, y and z in turn."""

    def __init__(self, setting: Setting, voxels: Array) -> None:
        self._setting, self._voxels = setting, voxels
        self.kh, self.box = setting.kh, setting.grid.shape
        self.indices, self._matrices = setting.grid.indices(voxels), dict[type, Array]()
        self.padded = tensor_of(setting, complex).padded

    def __len__(self) -> int:
        return 3 * len(self._voxels)

    def _dense(self, dtype: type) -> Array:
        tables, count = tensor_of(self._setting, complex).tables(), len(self._voxels)
        lags = tuple(along[:, None] - along for along in self.indices.T.astype(np.int32))
        matrix: Array = np.empty((count, 3, count, 3), dtype)
        for row, column in np.ndindex(3, 3):
            matrix[:, row, :, column] = tables[row, column][lags]
        matrix = matrix.reshape(len(self), -1)
        np.fill_diagonal(matrix, 0)
        return matrix

    def matrix_like(self, values: Array) -> Array:
        """The matrix in the precision of `values`."""
        dtype = np.complex64 if values.dtype == np.complex64 else complex
        if dtype not in self._matrices:
            self._matrices[dtype] = self._dense(dtype)
        return self._matrices[dtype]

    def __call__(self, rows: Array) -> Array:
        """The product with complex `rows` (r, 3n), in their precision."""
        green = tensor_of(self._setting, np.complex64 if rows.dtype == np.complex64 else complex)
        box, fields = np.zeros((3, self._setting.grid.size), rows.dtype), np.empty_like(rows)
        for row, field in zip(rows, fields, strict=True):
            box[:, self._voxels] = row.reshape(-1, 3).T
            field[:] = green(box.reshape(3, *self.box)).reshape(3, -1)[:, self._voxels].T.ravel()
        return fields - green.self_term * rows
