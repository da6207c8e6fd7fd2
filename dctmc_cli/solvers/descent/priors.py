"""Penalties on χ. Each is scaled to the image at the start of a step, so none has a unit."""

from functools import cached_property
from typing import Literal, Protocol

import numpy as np
from scipy import ndimage, sparse

from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid
from dctmc_cli.solvers.base import PriorKind

#: Beside the priors that users name, the two that `fast` tries on a finished image.
Refinement = Literal["sharp", "smooth"]


class Penalty(Protocol):
    """`size` is what the penalty is measured against, and `noise_pull` its weight against noise."""

    size: float
    noise_pull: float

    def value(self, chi: Array) -> float: ...

    def matrix(self, chi: Array) -> sparse.csr_array:
        """L (n, n) such that χᴴLχ, plus a constant, touches the penalty from above at `chi`."""

    def curvature(self, chi: Array) -> sparse.csr_array:
        """Half the penalty's own second derivative (n, n), without any negative part."""


class Quadratic:
    """χᴴQχ."""

    noise_pull = 0.5

    def __init__(self, form: sparse.csr_array, anchor: Array) -> None:
        self.form = form
        self.size = self.value(anchor)

    def value(self, chi: Array) -> float:
        return float(np.vdot(chi, self.form @ chi).real)

    def matrix(self, chi: Array) -> sparse.csr_array:
        return self.form

    curvature = matrix


class Variation:
    """Σ φ(√(ℓ² + corner²) − corner), where ℓ is the length of one of the `groups` of `jumps`.

    φ(t) = t is the total variation. With a `saturation` d, φ(t) = d·log(1 + t/d), which stops
    shrinking the large jumps. `sign` (n,) then adds a steep φ where sign·Re χ is negative.
    """

    #: The evidence rule would give 0.5, but real targets are far sparser than it assumes.
    noise_pull = 8.0
    WRONG_SIGN = 30.0

    def __init__(
        self,
        jumps: sparse.csr_array,
        groups: Array,
        anchor: Array,
        corner: float,
        saturation: float | None = None,
        sign: Array | None = None,
    ) -> None:
        self.jumps = jumps
        self.groups = groups
        self.corner = corner
        self.saturation = saturation
        self.sign = sign
        # A uniform image has no variation to measure against, so one voxel's worth is added.
        self.size = float(np.sum(self._phi(self._lengths(anchor))) + 6 * np.abs(anchor).max())

    def _lengths(self, chi: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, np.abs(self.jumps @ chi) ** 2))

    def _phi(self, lengths: Array) -> Array:
        t = np.hypot(lengths, self.corner) - self.corner
        return t if self.saturation is None else self.saturation * np.log1p(t / self.saturation)

    def _weights(self, lengths: Array, exact: bool) -> Array:
        rounded = np.hypot(lengths, self.corner)
        slope = (
            1 if self.saturation is None else 1 / (1 + (rounded - self.corner) / self.saturation)
        )
        return slope / (2 * rounded) * ((self.corner / rounded) ** 2 if exact else 1)

    def _wrong(self, chi: Array) -> Array:
        return np.zeros(len(chi)) if self.sign is None else np.maximum(-self.sign * chi.real, 0)

    def value(self, chi: Array) -> float:
        edges = np.sum(self._phi(self._lengths(chi)))
        return float(edges + self.WRONG_SIGN * np.sum(self._phi(self._wrong(chi))))

    def matrix(self, chi: Array, exact: bool = False) -> sparse.csr_array:
        weights = sparse.diags_array(self._weights(self._lengths(chi), exact)[self.groups])
        wrong = self._wrong(chi)
        held = sparse.diags_array(self.WRONG_SIGN * (wrong > 0) * self._weights(wrong, exact))
        return (self.jumps.T @ weights @ self.jumps + held).tocsr()

    def curvature(self, chi: Array) -> sparse.csr_array:
        return self.matrix(chi, exact=True)


class Prior:
    """A kind of penalty on the `voxels`. χ is zero off them; beyond the grid nothing is assumed."""

    def __init__(self, kind: PriorKind | Refinement, grid: Grid, voxels: Array) -> None:
        self.kind = kind
        self.grid = grid
        self.voxels = voxels

    @cached_property
    def _faces(self) -> tuple[sparse.csr_array, Array]:
        """The differences (faces, n) across faces, and which voxel's gradient each is part of."""
        number = np.arange(self.grid.size).reshape(self.grid.shape)
        ahead, behind = (
            np.concatenate([np.delete(number, end, axis).ravel() for axis in range(self.grid.ndim)])
            for end in (0, -1)
        )
        identity = sparse.eye_array(self.grid.size, format="csc")[:, self.voxels].tocsr()
        jumps = identity[ahead] - identity[behind]
        touched = np.diff(jumps.indptr) > 0
        return jumps[touched], np.unique(behind[touched], return_inverse=True)[1]

    @property
    def jumps(self) -> sparse.csr_array:
        return self._faces[0]

    @cached_property
    def _roughness(self) -> sparse.csr_array:
        """(I − 4Δ)⁴, the precision of a Matérn field that is smooth over a few voxels."""
        inner = self.jumps[np.diff(self.jumps.indptr) == 2]
        once = sparse.eye_array(len(self.voxels)) + 4 * inner.T @ inner
        return ((once @ once) @ (once @ once)).tocsr()

    def _blurred(self, values: Array) -> Array:
        image = np.zeros(self.grid.size)
        image[self.voxels] = values
        return ndimage.gaussian_filter(image.reshape(self.grid.shape), 1.0).ravel()[self.voxels]

    def at(self, chi: Array, corner: float) -> Penalty | None:
        """The penalty for a step from χ (n,); `corner` is relative to the largest |χ|."""
        peak = float(np.abs(chi).max())
        if self.kind == "none" or peak == 0:
            return None
        if self.kind == "tikhonov":
            return Quadratic(sparse.eye_array(len(chi), format="csr"), chi)
        if self.kind == "smooth":
            # Dividing by the image's own envelope lets the field die away where the target does.
            envelope = sparse.diags_array(
                1 / (np.sqrt(self._blurred(np.abs(chi) ** 2)) + 3e-3 * peak)
            )
            return Quadratic((envelope @ self._roughness @ envelope).tocsr(), chi)
        if self.kind == "total-variation":
            return Variation(self.jumps, self._faces[1], chi, corner * peak)
        # The values count as jumps too, from the background, so that empty voxels stay empty.
        jumps = sparse.vstack([self.jumps, sparse.eye_array(len(chi))], format="csr")
        # The penalty turns concave gradually, lest it lock in the first edges that it meets.
        saturation = np.sqrt(20 * corner) * peak
        sign = None
        if np.isrealobj(chi):
            # Ringing averages out over the neighbours; a true region of the other sign does not.
            lean = np.sign(chi[np.argmax(np.abs(chi))])
            sign = np.sign(self._blurred(chi) + 0.01 * lean * peak)
        return Variation(jumps, np.arange(jumps.shape[0]), chi, corner * peak, saturation, sign)
