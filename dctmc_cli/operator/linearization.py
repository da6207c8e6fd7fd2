"""The forward operator around one model."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dctmc_cli.errors import InputError
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array, Derivatives


def _shaped(name: str, given: Array, shape: tuple[int, ...]) -> Array:
    if np.shape(given) not in (shape, (math.prod(shape),)):
        raise InputError(f"{name}: has shape {np.shape(given)}; it must be {shape}, or flat")
    return np.reshape(given, shape)


class Linearization:
    """Φ as `value`, and its Jacobian J as two maps, with Re⟨jvp(x), y⟩ = Re⟨x, vjp(y)⟩."""

    def __init__(
        self,
        parts: list[tuple[complex, Derivatives]],
        medium: Medium,
        model_shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        voxels: int,
    ) -> None:
        self._parts, self._medium, self._shape, self._voxels = parts, medium, model_shape, voxels
        self.value = np.reshape([part.value for _, part in parts], data_shape)

    def jvp(self, step: Array) -> Array:
        """J·step: the change of Φ for a `step` in the model's shape."""
        rows = _shaped("step", step, self._shape).reshape(-1, self._voxels)
        heavier = rows[1].real if len(rows) > 1 else np.zeros(self._voxels)
        changes = [
            part.jvp(np.array([self._medium.at(k, rows[0]), heavier])) for k, part in self._parts
        ]
        return np.reshape(changes, self.value.shape)

    def vjp(self, residual: Array) -> Array:
        """Jᴴ·residual, in the model's shape. NaN, which marks a gap in the data, counts as zero.

        The gradient of ½‖Φ − data‖² by Re χ and Im χ is the two parts of vjp(Φ − data).
        """
        residual = _shaped("residual", residual, self.value.shape)
        residuals = np.where(np.isnan(residual), 0j, residual).reshape(-1, *residual.shape[-2:])
        total = np.zeros((2, self._voxels), complex)
        for (k, part), own in zip(self._parts, residuals, strict=True):
            by_chi, by_density = part.vjp(own)
            total += [self._medium.at(k, by_chi, adjoint=True), by_density]
        return total.ravel()[: math.prod(self._shape)].reshape(self._shape)

    def as_linear_operator(self) -> LinearOperator:
        """J on flattened arrays. With an absorption law or a density it is real-linear only."""
        return LinearOperator(
            (self.value.size, math.prod(self._shape)),
            lambda step: self.jvp(step.ravel()).ravel(),
            lambda residual: self.vjp(residual.ravel()).ravel(),
            dtype=complex,
        )
