"""Antennas in 3D, whose field is a vector: dipoles, and plane waves with a polarisation.

Their scalar `field` is that of a point, and only serves estimates of where the waves reach.
"""

from typing import Self

import numpy as np

from dctmc_cli.acquisition.transducers import PlaneWaves, Points, Transducers
from dctmc_cli.numerics import Array


class _Oriented(Transducers):
    """Transducers that each have a unit vector among the `orientations` (count, 3)."""

    def __init__(self, coordinates: Array, orientations: Array) -> None:
        super().__init__(coordinates)
        self.orientations = orientations

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(self.coordinates[which], self.orientations[which])


class Dipoles(_Oriented, Points):
    """Each sends Ḡ₀·p, and reads p·E, for its unit vector p among the `orientations` (count, 3).

    Ḡ₀ = (k² + ∇∇)e^{ikr}/r
    """

    def electric_field(self, k: complex, points: Array, nearest: float = 0.0) -> Array:
        offsets, along = points - self.coordinates[:, None], self.orientations[:, None]
        distance = np.linalg.norm(offsets, axis=2, keepdims=True)
        on_source = (distance <= 1e-9 * distance.max()) & (not nearest)
        distance = np.where(on_source, 1, np.maximum(distance, nearest))
        outwards, inverse = offsets / distance, 1 / (k * distance)
        near = (1j - inverse) * inverse
        radial = outwards * np.sum(outwards * along, axis=2, keepdims=True)
        field = (
            k**2
            * np.exp(1j * k * distance)
            / distance
            * ((1 + near) * along - (1 + 3 * near) * radial)
        )
        return np.where(on_source, np.nan, field)


class PolarisedWaves(_Oriented, PlaneWaves):
    """p·e^{ik d·r}, for unit vectors p (count, 3) across the directions d."""

    def electric_field(self, k: complex, points: Array, nearest: float = 0.0) -> Array:
        return self.field(k, points)[:, :, None] * self.orientations[:, None]


def checked_orientations(given: Array, places: Array, plane_waves: bool) -> Array:
    """Unit vectors (count, 3), from one for each place or one for all. Raises ValueError."""
    given = np.atleast_2d(given)
    given = given.T if given.shape == (3, len(places)) != (3, 3) else given
    if places.shape[1:] != (3,):
        raise ValueError("is for antennas that stay in place, in 3D; in 2D state the polarization")
    if given.shape not in ((1, 3), (len(places), 3)) or np.iscomplexobj(given):
        raise ValueError(
            f"has shape {given.shape}; give one real vector (x, y, z), or {len(places)}"
        )
    lengths = np.linalg.norm(given, axis=1, keepdims=True)
    if not np.all((lengths > 0) & (lengths < np.inf)):
        raise ValueError(
            "holds a vector that is zero or not finite; give each antenna its direction"
        )
    units = np.broadcast_to(given / lengths, places.shape).copy()
    if plane_waves and np.abs(np.sum(units * places, axis=1)).max() > 0.01:
        raise ValueError("a plane wave's polarisation must lie across its direction of travel")
    return units
