"""The forward operator around one model."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dctmc_cli.errors import InputError
from dctmc_cli.model.fields import DENSITY, Model
from dctmc_cli.model.parametrisation import Fields, Parametrisation
from dctmc_cli.numerics import Array, Derivatives, is_tensor, namespace
from dctmc_cli.numerics.arrays import fetched, like
from dctmc_cli.numerics.precision import full_precision


def _shaped(name: str, given: Array, shape: tuple[int, ...]) -> Array:
    if np.shape(given) not in (shape, (math.prod(shape),)):
        raise InputError(f"{name}: has shape {np.shape(given)}; it must be {shape}, or flat")
    return np.reshape(given, shape)


def by_fields(law: Parametrisation, names: Sequence[str], k: complex, rows: Array) -> Array:
    """The gradient (names, N) by those fields, from a propagator's `rows` by χ and by ρ."""
    xp, own = namespace(rows), [name for name in names if name != DENSITY]
    found = dict(zip(own, law.transposed(own, k, rows[0, :]), strict=True))
    return xp.stack([xp.real(rows[1, :]) if name == DENSITY else found[name] for name in names])


class Linearization:
    """Φ as `value`, and its Jacobian J as two maps, with Re⟨jvp(x), y⟩ = Re⟨x, vjp(y)⟩.

    Around an array, a step is an array like it. Around a result's model, a step is real, with the
    fields of `names` stacked on a first axis. `jvp` and `vjp` answer a tensor with a tensor.
    """

    def __init__(
        self,
        parts: list[tuple[complex, Derivatives]],
        law: Parametrisation,
        names: tuple[str, ...],
        model_shape: tuple[int, ...],
        data_shape: tuple[int, ...],
        voxels: int,
    ) -> None:
        self._parts, self._law, self._shape, self._voxels = parts, law, model_shape, voxels
        self.names = names
        self.value = np.reshape([part.value for _, part in parts], data_shape)

    @full_precision()
    def along(self, step: Fields) -> Array:
        """The change of Φ for that change (N,) of each named field."""
        heavier = step.get(DENSITY, np.zeros(self._voxels))
        changes = [part.jvp(np.array([self._law.chi(step, k), heavier])) for k, part in self._parts]
        return np.reshape(changes, self.value.shape)

    @full_precision()
    def by(self, names: Sequence[str], residual: Array) -> Array:
        """The transpose of `along`: the gradient (names, N) of Re⟨residual, Φ⟩ by those fields."""
        residuals = np.where(np.isnan(residual), 0j, residual).reshape(-1, *residual.shape[-2:])
        total = np.zeros((len(names), self._voxels))
        for (k, part), own in zip(self._parts, residuals, strict=True):
            total += by_fields(self._law, names, k, part.vjp(own))
        return total

    def jvp(self, step: Array) -> Array:
        """J·step: the change of Φ for a `step` in the model's shape."""
        if is_tensor(step):
            return like(self.jvp(fetched(step)), step)
        rows = _shaped("step", step, self._shape).reshape(-1, self._voxels)
        if self.names:
            return self.along(dict(zip(self.names, rows.real, strict=True)))
        return self.along(Model.of(rows[0], rows[1].real if len(rows) > 1 else None))

    def vjp(self, residual: Array) -> Array:
        """Jᴴ·residual, in the model's shape. NaN, which marks a gap in the data, counts as zero.

        The gradient of ½‖Φ − data‖² by Re χ and Im χ is the two parts of vjp(Φ − data).
        """
        if is_tensor(residual):
            return like(self.vjp(fetched(residual)), residual)
        residual = _shaped("residual", residual, tuple(self.value.shape))
        if self.names:
            return self.by(self.names, residual).reshape(self._shape)
        real, imaginary, heavier = self.by(("chi", "absorption", DENSITY), residual)
        rows = np.append(real + 1j * imaginary, heavier)
        return rows[: math.prod(self._shape)].reshape(self._shape)

    def as_linear_operator(self) -> LinearOperator:
        """J on flattened arrays. It is linear over the reals only, unless the model is one χ."""
        return LinearOperator(
            (math.prod(self.value.shape), math.prod(self._shape)),
            lambda step: self.jvp(step.ravel()).ravel(),
            lambda residual: self.vjp(residual.ravel()).ravel(),
            dtype=complex,
        )
