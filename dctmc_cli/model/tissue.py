"""Light that diffuses through tissue, for exp(−iωt):

    −∇·(D∇u) + (μa − iωn/c)·u = q,     D = 1/3(μa + μs′)

In the bulk that is the Helmholtz equation with k² = −(μa − iωn/c)/D. The image's two fields are

    1 + 4πχ = μa/the bulk's,     ρ = the bulk's D/D

and G₀ = −(μa/D)·e^{ikr}/r, which for steady light is a wave's k²·e^{ikr}/r. With that one factor at
every frequency, χ is real and the same for all of them.
"""

from dataclasses import asdict, dataclass, field, replace
from functools import cache
from itertools import count
from typing import Any, ClassVar

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.model.background import Background
from dctmc_cli.model.green import XI
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import LIGHT
from dctmc_cli.numerics import Array

#: A slab's images are summed until a pair of them adds under NEGLIGIBLE times the nearest one.
NEGLIGIBLE = 1e-12
#: A tissue's or a phantom's transport length 1/(μa + μs′) lies in this range, in metres.
TRANSPORT_LENGTHS = 2e-5, 5e-2


@cache
def reflection_factor(index: float) -> float:
    """A = (1 + R_j)/(1 − R_φ) at a face to air, from two moments of Fresnel's reflectance R.

    R_φ = ∫2μR dμ and R_j = ∫3μ²R dμ (Haskell and others, J. Opt. Soc. Am. A 11, 2727, 1994).
    """
    inside = (np.arange(20_000) + 0.5) / 20_000
    outside = np.sqrt(np.maximum(1 - index**2 * (1 - inside**2), 0))
    amplitudes = [
        (index * a - b) / (index * a + b) for a, b in ((inside, outside), (outside, inside))
    ]
    reflectance = np.mean(np.square(amplitudes), axis=0)
    return float(
        (1 + np.mean(3 * inside**2 * reflectance)) / (1 - np.mean(2 * inside * reflectance))
    )


@dataclass(frozen=True)
class Tissue:
    """The bulk: μa and μs′ per unit of length, which is `metres` long, and the refractive `index`.

    It fills the space between its two `faces` along an `axis`. A face that is None is at infinity.
    """

    absorption: float
    scattering: float
    index: float = 1.4
    metres: float = 1.0
    axis: int = 2
    faces: tuple[float | None, float | None] = (None, None)

    def checked(self) -> "Tissue":
        """Raises ValueError if it is like no tissue."""
        if not (self.absorption > 0 and self.scattering > 0 and self.index >= 1):
            raise ValueError("absorption and scattering must be positive, and the index at least 1")
        if (
            not TRANSPORT_LENGTHS[0]
            < (length := self.metres * self.transport)
            < TRANSPORT_LENGTHS[1]
        ):
            raise ValueError(
                f"light would travel {1e3 * length:.3g} mm between scatterings, where in tissue it "
                "is about 1 mm; give the coefficients per the unit of the positions, and name that "
                "unit"
            )
        if self.axis not in range(3) or not self.ends[0] < self.ends[1]:
            raise ValueError("the first of the boundaries must lie below the second")
        return self

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Tissue":
        """The inverse of `plain`."""
        return replace(cls(**values), faces=tuple(values["faces"])).checked()

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    def scaled(self, factor: float) -> "Tissue":
        """With every length times that factor, as in another unit."""
        low, high = (face and factor * face for face in self.faces)
        coefficients = self.absorption / factor, self.scattering / factor
        return Tissue(*coefficients, self.index, self.metres / factor, self.axis, (low, high))

    @property
    def transport(self) -> float:
        """The transport length 1/(μa + μs′), which is 3D."""
        return 1 / (self.absorption + self.scattering)

    @property
    def strength(self) -> float:
        """μa/D, which is −k² of steady light."""
        return 3 * self.absorption / self.transport

    @property
    def ends(self) -> Array:
        """The two faces' coordinates, which may be infinite."""
        return np.array(
            [
                far if at is None else at
                for at, far in zip(self.faces, (-np.inf, np.inf), strict=True)
            ]
        )

    @property
    def walls(self) -> Array:
        """Where the fluence vanishes: 2AD beyond each face."""
        return self.ends + np.array([-2, 2]) * reflection_factor(self.index) * self.transport / 3

    def depths(self, points: Array) -> Array:
        """How far each of the points (n, 3) is from the nearest face; negative outside."""
        along = points[:, self.axis]
        return np.minimum(along - self.ends[0], self.ends[1] - along)

    def entered(self, sources: Array) -> Array:
        """Where the light of fibres at `sources` (n, 3) begins to diffuse: at least 1/μs′ deep."""
        inside, depth = sources.copy(), min(1 / self.scattering, np.ptp(self.ends) / 2)
        inside[:, self.axis] = inside[:, self.axis].clip(*self.ends + np.array([depth, -depth]))
        return inside

    def wavenumbers(self, hertz: Array) -> Array:
        """k at those frequencies of the modulation. Steady light has Re k = 0."""
        delay = 2 * np.pi * np.asarray(hertz) * self.index * self.metres / LIGHT
        return 1j * np.sqrt(3 * (self.absorption - 1j * delay) / self.transport)

    def hertz(self, k: Array | complex) -> Array:
        """The inverse of `wavenumbers`."""
        return (
            np.imag(np.square(k))
            * self.transport
            / 3
            * LIGHT
            / (2 * np.pi * self.index * self.metres)
        )

    def changed(self, logarithms: Array) -> "Tissue":
        """With μa, and μs′ if there are two `logarithms`, multiplied by their exponentials."""
        factors = np.exp(np.append(logarithms, 0)[:2]).tolist()
        return replace(
            self, absorption=factors[0] * self.absorption, scattering=factors[1] * self.scattering
        )


@dataclass(frozen=True)
class Diffuse(Background):
    """The `tissue` at one frequency. Its G₀ vanishes on the tissue's walls, by images in them."""

    tissue: Tissue = field(kw_only=True)
    travels: ClassVar[bool] = False

    @property
    def band(self) -> float:
        """|k|, which voxels must resolve. The image's detail follows the depth and the noise."""
        return abs(self.k)

    def between(self, across: Array, first: Array, second: Array, core: float = 0.0) -> Array:
        """G₀ between places that lie at `first` and `second` along the tissue's axis, and are that
        far apart `across` it. The three broadcast. Within `core`, 1/r is that of a uniform ball."""

        def wave(along: Array) -> Array:
            distance = np.hypot(across, along)
            decay = np.exp((1j * self.k if self.k.real else -self.k.imag) * distance)
            if not core:
                return decay / distance
            inner = np.minimum(distance / core, 1)
            return decay * (3 - inner**2) / (2 * np.maximum(distance, core))

        low, high = self.tissue.walls
        total = nearest = wave(first - second)
        for wall in filter(np.isfinite, (low, high)):
            total = total - wave(first + second - 2 * wall)
        for period in count(1) if np.isfinite(high - low) else ():
            shift = 2 * period * (high - low)
            added = wave(first - second + shift) + wave(first - second - shift)
            total = total + added - wave(first + second - 2 * low + shift)
            total = total - wave(first + second - 2 * high - shift)
            if not np.any(np.abs(added) > NEGLIGIBLE * np.abs(nearest)):
                break
        return -self.tissue.strength * total

    def green(self, sources: Array, points: Array, core: float = 0.0) -> Array:
        axis = self.tissue.axis
        across = cdist(np.delete(sources, axis, 1), np.delete(points, axis, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.between(across, sources[:, axis, None], points[:, axis], core)
        return np.where(np.isfinite(values), values + 0j, np.nan)

    def power(self, sources: Array, points: Array, nearest: float) -> Array:
        return np.abs(self.green(sources, points, nearest)) ** 2

    def self_term(self, grid: Grid) -> complex:
        return complex(
            -self.tissue.strength * grid.spacing**2 * (XI + 1j * self.k * grid.spacing).real
        )
