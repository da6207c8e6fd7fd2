"""The background at one frequency: its Green's function, its boundaries and its resolution.

Re k is only the phase of a travelling wave. For the scale of detail ask `Background.band`, and for
the order of the frequencies `ascending` or `highest`: diffuse light can have Re k = 0.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.model.green import green, green_power, self_term
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array


@dataclass(frozen=True)
class Surface:
    """u = 0 where the coordinate `axis` is `level`. The medium lies on the `side` +1 or −1."""

    axis: int
    level: float
    side: int

    @classmethod
    def beside(cls, grid: Grid, stated: dict[str, float] | None) -> "Surface | None":
        """From the config's {axis: level}. The medium is on the grid's side."""
        if not stated:
            return None
        ((name, level),) = stated.items()
        axis = "xy".index(name)
        return cls(axis, level, 1 if grid.center[axis] > level else -1)

    @property
    def downwards(self) -> bool:
        """Whether y is a depth."""
        return (self.axis, self.side) == (1, 1)

    def depth(self, coordinate: Array) -> Array:
        return self.side * (coordinate - self.level)

    def mirrored(self, points: Array) -> Array:
        images = points.copy()
        images[:, self.axis] = 2 * self.level - points[:, self.axis]
        return images


@dataclass(frozen=True)
class Background:
    """Waves of wavenumber k. With `extend`, the grid's edge values go on outwards.

    Its G₀ is that of free space. The propagator adds what the `surface` and the layers send back.
    """

    k: complex = 0j
    surface: Surface | None = None
    extend: bool = False
    #: Whether the field is a wave, with rays, cycles and a far field. Diffuse light is none.
    travels: ClassVar[bool] = True

    def at(self, k: complex) -> Self:
        """The same background at another frequency."""
        return replace(self, k=complex(k))

    @property
    def band(self) -> float:
        """The wavenumber κ that sets the resolution: data hold an image's wavevectors up to 2κ."""
        return self.k.real

    @property
    def period(self) -> float:
        """2π/κ, which for a wave is the wavelength."""
        return 2 * np.pi / self.band

    def green(self, sources: Array, points: Array) -> Array:
        """G₀ (count, n) from the sources (count, ndim) to the points (n, ndim); NaN at a source."""
        distance = cdist(sources, points)
        # Positions that differ by round-off are one transducer.
        on_source = distance <= 1e-9 * distance.max(initial=0)
        distance[on_source] = 1.0
        field = green(self.k, distance, points.shape[1])
        field[on_source] = np.nan
        return field

    def power(self, sources: Array, points: Array, nearest: float) -> Array:
        """Roughly |G₀|² (count, n), quickly, with no point taken to be nearer than `nearest`."""
        return green_power(self.k, np.maximum(cdist(sources, points), nearest), points.shape[1])

    def self_term(self, grid: Grid) -> complex:
        """The integral of G₀ over a voxel, from its own centre."""
        return self_term(self.k * grid.spacing, grid.ndim)


#: A bare wavenumber stands for waves in free space.
BackgroundLike = Background | complex


def as_background(given: BackgroundLike) -> Background:
    return given if isinstance(given, Background) else Background(given)


def ascending(wavenumbers: Array) -> Array:
    """Their numbers from the lowest frequency up. Re k rises with it, for diffusion as well."""
    return np.argsort(np.real(wavenumbers), kind="stable")


def highest(wavenumbers: Array) -> complex:
    """The k of the highest frequency."""
    return complex(max(np.ravel(wavenumbers), key=np.real))
