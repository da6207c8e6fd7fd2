"""Penalties on χ. Each is scaled to the image at the start of a step, so none has a unit."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
from scipy import ndimage, sparse

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import PriorKind

#: Beside the priors that users name, those that `fast` tries on a finished image.
Refinement = Literal["plateau", "sharp", "smooth"]

#: The total variation's corner, relative to the largest |χ|, falls from the first to the last.
FIRST_CORNER, LAST_CORNER = 0.05, 1e-3
#: Below this, the corner makes no more difference to the image.
SHARP_CORNER = 4e-3
#: What a value of the wrong sign costs, and one above the plateau, beside a jump of that size.
WRONG_SIGN, OVERSHOOT = 30.0, 6.0
#: The plateau is this percentile of the voxels that hold over `BODY` of the largest |χ|.
PLATEAU, BODY = 80, 0.3
#: The 1-norm's share of the plateau prior. It favours flat sides, as the length does round ones.
FLAT_SIDES = 0.3


class Penalty(Protocol):
    """`size` is what the penalty is measured against, and `noise_weight` its weight on noise."""

    size: float
    noise_weight: float

    def value(self, chi: Array) -> float: ...

    def bound(self, chi: Array) -> tuple[sparse.csr_array, Array]:
        """L (n, n) and o (n,): χᴴLχ − 2 Re oᴴχ + constant touches the penalty from above."""


class Quadratic:
    """χᴴQχ."""

    noise_weight = 0.5

    def __init__(self, form: sparse.csr_array, anchor: Array) -> None:
        self.form = form
        self.size = self.value(anchor)

    def value(self, chi: Array) -> float:
        return float(np.vdot(chi, self.form @ chi).real)

    def bound(self, chi: Array) -> tuple[sparse.csr_array, Array]:
        return self.form, np.zeros_like(chi)


class Variation:
    """Σ φ(√(ℓ² + corner²) − corner), where ℓ is the length of one of the `groups` of `jumps`.

    φ(t) = t is the total variation. With a `saturation` d, φ(t) = d·log(1 + t/d), which stops
    shrinking the large jumps. `plateau` (n,) adds a steep φ where Re χ is not between 0 and it.
    """

    #: The evidence rule would give 0.5, but real targets are far sparser than it assumes.
    noise_weight = 8.0

    def __init__(
        self,
        jumps: sparse.csr_array,
        groups: Array,
        anchor: Array,
        corner: float,
        saturation: float | None = None,
        plateau: Array | None = None,
    ) -> None:
        self.jumps = jumps
        self.groups = groups
        self.corner = corner
        self.saturation = saturation
        self.plateau = plateau
        # A uniform image has no variation to measure against, so one voxel's worth is added.
        self.size = float(np.sum(self._phi(self._lengths(anchor))) + 6 * np.abs(anchor).max())

    def _lengths(self, chi: Array) -> Array:
        squares = np.abs(self.jumps @ chi) ** 2
        return np.sqrt(np.bincount(self.groups, squares if chi.ndim == 1 else squares.sum(axis=1)))

    def _phi(self, lengths: Array) -> Array:
        t = np.hypot(lengths, self.corner) - self.corner
        return t if self.saturation is None else self.saturation * np.log1p(t / self.saturation)

    def _weights(self, lengths: Array) -> Array:
        rounded = np.hypot(lengths, self.corner)
        slope = (
            1 if self.saturation is None else 1 / (1 + (rounded - self.corner) / self.saturation)
        )
        return slope / (2 * rounded)

    def _strays(self, chi: Array, plateau: Array) -> tuple[Array, Array]:
        """The nearest values (n,) between 0 and the plateau, and the price of not being there."""
        nearest = np.clip(chi, np.minimum(plateau, 0), np.maximum(plateau, 0))
        return nearest, np.where(nearest == 0, WRONG_SIGN, OVERSHOOT) * (nearest != chi)

    def value(self, chi: Array) -> float:
        edges = float(np.sum(self._phi(self._lengths(chi))))
        if self.plateau is None:
            return edges
        nearest, price = self._strays(chi, self.plateau)
        return edges + float(price @ self._phi(chi - nearest))

    def bound(self, chi: Array) -> tuple[sparse.csr_array, Array]:
        weights = sparse.diags_array(self._weights(self._lengths(chi))[self.groups])
        edges = self.jumps.T @ weights @ self.jumps
        if self.plateau is None:
            return edges.tocsr(), np.zeros_like(chi)
        nearest, price = self._strays(chi, self.plateau)
        held = price * self._weights(chi - nearest)
        return (edges + sparse.diags_array(held)).tocsr(), held * nearest


class Prior:
    """A kind of penalty on the `voxels`. The image is zero off them; beyond the grid, unknown."""

    def __init__(self, kind: PriorKind | Refinement, grid: Grid, voxels: Array) -> None:
        self.kind = kind
        self.grid = grid
        self.voxels = voxels

    def _across(self, values: Array, ends: Sequence[int]) -> Array:
        """Of values (N,), those (faces,) ahead of each face, for an end of 0, or behind, for −1."""
        image = values.reshape(self.grid.shape)
        return np.concatenate(
            [np.delete(image, end, axis).ravel() for axis, end in enumerate(ends)]
        )

    def _gradients(self, ends: Sequence[int]) -> tuple[sparse.csr_array, Array]:
        """The differences (faces, n) across faces, and which voxel's gradient each is part of."""
        number, ndim = np.arange(self.grid.size), self.grid.ndim
        identity = sparse.eye_array(self.grid.size, format="csc")[:, self.voxels].tocsr()
        jumps = identity[self._across(number, [0] * ndim)]
        jumps -= identity[self._across(number, [-1] * ndim)]
        touched = np.diff(jumps.indptr) > 0
        owners = self._across(number, ends)[touched]
        return jumps[touched], np.unique(owners, return_inverse=True)[1]

    @cached_property
    def _faces(self) -> tuple[sparse.csr_array, Array]:
        return self._gradients([-1] * self.grid.ndim)

    @property
    def jumps(self) -> sparse.csr_array:
        return self._faces[0]

    @cached_property
    def _facets(self) -> tuple[sparse.csr_array, Array]:
        """The gradient's length, averaged over the corners of a voxel, and its 1-norm."""
        corners = list(itertools.product((0, -1), repeat=self.grid.ndim))
        jumps = self._faces[0]
        groups = [self._gradients(corner)[1] for corner in corners] + [np.arange(jumps.shape[0])]
        shares = [(1 - FLAT_SIDES) / len(corners)] * len(corners) + [FLAT_SIDES]
        firsts = np.cumsum([0] + [part.max(initial=-1) + 1 for part in groups])
        stacked = sparse.vstack([share * jumps for share in shares], format="csr")
        return stacked, np.concatenate([g + n for g, n in zip(groups, firsts, strict=False)])

    @cached_property
    def _steps(self) -> tuple[sparse.csr_array, Array]:
        """Each jump by itself. The values count too, so that empty voxels stay empty."""
        jumps = sparse.vstack([self._faces[0], sparse.eye_array(len(self.voxels))], format="csr")
        return jumps, np.arange(jumps.shape[0])

    @cached_property
    def _roughness(self) -> sparse.csr_array:
        """(I − 4Δ)⁴, the precision of a Matérn field that is smooth over a few voxels."""
        jumps = self._faces[0]
        inner = jumps[np.diff(jumps.indptr) == 2]
        once = sparse.eye_array(len(self.voxels)) + 4 * inner.T @ inner
        return ((once @ once) @ (once @ once)).tocsr()

    def _blurred(self, values: Array) -> Array:
        image = self.grid.image(self.voxels, values)
        return ndimage.gaussian_filter(image.reshape(self.grid.shape), 1.0).ravel()[self.voxels]

    def _plateau(self, chi: Array) -> Array | None:
        """The level (n,) of the densest material, with the sign that prevails around each voxel.

        Without it, an edge-seeking prior shrinks a body and makes it denser.
        """
        if np.iscomplexobj(chi):
            return None
        size, strongest = np.abs(chi), chi[np.argmax(np.abs(chi))]
        # Ringing averages out over the neighbours; a true region of the other sign does not.
        sign = np.sign(self._blurred(chi) + 0.01 * strongest)
        return sign * np.percentile(size[size > BODY * size.max()], PLATEAU)

    def at(self, chi: Array, corner: float) -> Penalty | None:
        """The penalty for a step from χ (n,); `corner` is relative to the largest |χ|.

        Several images (n, parts) share their edges.
        """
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
            return Variation(*self._faces, chi, corner * peak)
        if self.kind == "plateau":
            rounding = corner * peak / 2**self.grid.ndim
            return Variation(*self._facets, chi, rounding, None, self._plateau(chi))
        # The penalty turns concave gradually, lest it lock in the first edges that it meets.
        saturation = np.sqrt(20 * corner) * peak
        return Variation(*self._steps, chi, corner * peak, saturation, self._plateau(chi))
