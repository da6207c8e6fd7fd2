"""χ as the quantities that users measure, from ε = 1 + 4πχ = n² = (c₀/c)²."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.speeds import phase_speeds, stated_in
from dctmc_cli.model.attenuation import LAWS, Attenuation
from dctmc_cli.model.materials import LIGHT
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.numerics import Array
from dctmc_cli.text import suggestion
from dctmc_cli.units import QUANTITY_NAMES, metres_in

#: The rise of the refractive index with the concentration of protein, in mL/g (Barer, 1952; Zhao,
#: Brown and Schuck, 2011).
INCREMENT = 0.19
#: The quantities of diffuse light, from χ and from ρ.
OF_TISSUE = "absorption-per-mm", "scattering-per-mm"
#: No microwave is slower than SLOWEST_LIGHT·c, and no sound is as fast.
SLOWEST_LIGHT = 0.01
#: In decibels, a reflectivity is at least FAINTEST, which is −120 dB.
FAINTEST = 1e-6


def _microwave_index(data: Dataset, k: complex, speed: float | None) -> complex:
    """The background's, kc/ω, from its phase speed ω/Re k."""
    with suppress(ValueError):
        if speed and (share := speed * metres_in(data.length_unit) / LIGHT) > SLOWEST_LIGHT:
            return k / k.real / share
    raise InputError(
        f"{data.source}: does not hold the permittivity of a microwave's background; import it "
        "with --permittivity, or use --quantity permittivity, which is relative to it"
    )


@dataclass(frozen=True)
class Quantity:
    """`name` is one of `QUANTITY_NAMES`.

    `k` is the background's wavenumber at the highest frequency, and `background_speed` is ω/Re k
    there. The index and ε are relative to the background, unless its own `index` is known.
    Where its permittivity was stated, all these are at the frequency `hertz`.
    """

    name: str = "chi"
    background_speed: float | None = None
    length_unit: str | None = None
    k: complex = 1
    loss: Attenuation | None = None
    index: complex = 1.0
    increment: float = INCREMENT
    #: Whether its values are those of a difference between two scans.
    is_change: bool = False
    hertz: float | None = None
    tissue: Tissue | None = None

    @classmethod
    def of(
        cls,
        name: str | None,
        data: Dataset,
        background_speed: float | None = None,
        config: dict[str, Any] | None = None,
        increment: float | None = None,
        hertz: float | None = None,
    ) -> "Quantity":
        usual = (
            "reflectivity" if data.relative else "refractive-index" if data.medium_index else "chi"
        )
        usual = OF_TISSUE[0] if data.tissue else usual
        name = name or ("dielectric-constant" if data.permittivity and not data.relative else usual)
        name = str(name).lower().replace("_", "-")
        if name not in QUANTITY_NAMES:
            raise InputError(f"quantity: {name!r} is unknown; {suggestion(name, QUANTITY_NAMES)}")
        if data.relative and name not in ("reflectivity", "reflectivity-db", "chi"):
            raise InputError(
                f"{data.source}: the image's scale is relative, so it has no {name}; use "
                "--quantity reflectivity"
            )
        if name != "chi" and (name in OF_TISSUE) != bool(data.tissue):
            cure = f"use --quantity {' or '.join(OF_TISSUE)}" if data.tissue else "choose another"
            kind = "diffuse light" if data.tissue else "a wave"
            raise InputError(f"{data.source}: is a scan with {kind}, so it has no {name}; {cure}")
        speed = background_speed or data.wave_speed
        timed = name in ("wave-speed", "db-per-cm-mhz", "conductivity")
        if timed and speed is None and not data.permittivity:
            raise InputError(
                f"{data.source}: does not hold the background's wave speed; add --wave-speed"
            )
        if increment is not None and (name != "dry-mass" or not increment > 0):
            raise InputError("--increment: is a positive number for --quantity dry-mass; add that")
        if name == "dry-mass" and not data.medium_index:
            raise InputError(
                f"{data.source}: dry-mass needs a microscope's images, with their --medium-index; "
                "choose another quantity"
            )
        k, index = data.background.k, data.medium_index or 1.0
        if data.tissue:
            if background_speed:
                raise InputError(f"--wave-speed: {data.source} is of diffuse light; drop it")
            return cls(name, None, data.length_unit, k, tissue=data.tissue)
        configs = config or {}, data.config
        speed = speed and float(phase_speeds(k, speed, *configs))
        own = cls(name, speed, data.length_unit, k, index=index, increment=increment or INCREMENT)
        if data.permittivity:
            if background_speed:
                raise InputError(f"--wave-speed: {data.source} states its permittivity; drop it")
            metres = metres_in(data.length_unit)
            hertz = hertz or float(data.permittivity.hertz(k, metres))
            root = complex(np.sqrt(data.permittivity.at(hertz)))
            k, speed = 2 * np.pi * hertz * metres / LIGHT * root, LIGHT / metres / root.real
            own = replace(own, k=k, background_speed=speed, index=root, hertz=hertz)
        elif name == "dielectric-constant" and not data.medium_index:
            own = replace(own, index=_microwave_index(data, k, speed))
        if name not in LAWS:
            return own
        exponent = stated_in("absorption_exponent", *configs) or 1.0
        try:
            loss = Attenuation(name, 1.0 if name == "q" else metres_in(data.length_unit), exponent)
        except ValueError as error:
            raise InputError(f"{data.source}: is in {data.length_unit}, but {error}") from None
        return replace(own, loss=loss)

    @property
    def is_ratio(self) -> bool:
        """Whether it is an index or a permittivity over that of a background that is not known."""
        known = self.hertz or self.index != 1
        return self.name in ("permittivity", "refractive-index") and not known

    @property
    def at_frequency(self) -> str:
        return f" at {self.hertz / 1e9:.4g} GHz" if self.hertz else ""

    @property
    def label(self) -> str:
        return "change in " * self.is_change + self._name_with_unit + self.at_frequency

    @property
    def _name_with_unit(self) -> str:
        if self.name == "wave-speed":
            return f"wave speed ({self.length_unit}/s)" if self.length_unit else "wave speed"
        return {
            "chi": "χ",
            "density": "relative density ρ",
            "dry-mass": "dry mass (g/mL)",
            "permittivity": "relative permittivity ε",
            "dielectric-constant": "dielectric constant ε′",
            "refractive-index": "refractive index n",
            "reflectivity": "reflectivity (relative)",
            "reflectivity-db": "reflectivity (dB)",
            "q": "quality factor Q",
            "db-per-cm-mhz": "attenuation at 1 MHz (dB/cm)",
            "conductivity": "conductivity (S/m)",
            "absorption-per-mm": "absorption μa (1/mm)",
            "scattering-per-mm": "scattering μs′ (1/mm)",
        }[self.name]

    @property
    def for_density(self) -> "Quantity":
        """The one that shows ρ: the density, or the scattering of diffuse light."""
        return replace(self, name=OF_TISSUE[1] if self.tissue else "density")

    @property
    def shows_density(self) -> bool:
        return self.name == self.for_density.name

    @property
    def density_slope(self) -> float:
        """That of `for_density` by ρ, which for diffuse light is (μa + μs′)/the bulk's."""
        return 1e-3 / self.tissue.metres / self.tissue.transport if self.tissue else 1.0

    def of_matter(self, chi: Array, density: Array | None) -> Array:
        """For any quantity, from χ and from ρ, which is None where it is the background's."""
        if not self.shows_density:
            return self(chi)
        values = self.density_slope * (np.ones(chi.shape) if density is None else density)
        return values - replace(self, name=OF_TISSUE[0])(chi) if self.tissue else values

    def slopes(self, chi: Array) -> list[Array]:
        """Of the quantity's real part, by Re χ and by Im χ."""
        if self.name == "reflectivity-db":
            per_unit = 20 / np.log(10) / np.maximum(np.abs(chi), FAINTEST)
            return [per_unit * slope for slope in replace(self, name="reflectivity").slopes(chi)]
        if self.name == "reflectivity":
            # |χ| has a kink at 0, where a central difference would give an error bar of 0.
            return [np.cos(np.angle(chi)), np.sin(np.angle(chi))]
        return [np.real(self(chi + step) - self(chi - step)) / 2e-7 for step in (1e-7, 1e-7j)]

    def __call__(self, chi: Array) -> Array:
        """A quantity other than the density. Where ε ≤ 0 no wave travels, and its speed is NaN."""
        if self.name == "chi":
            return chi
        if self.name == "reflectivity":
            return np.abs(chi)
        if self.name == "reflectivity-db":
            return 20 * np.log10(np.maximum(np.abs(chi), FAINTEST))
        permittivity = 1 + 4 * np.pi * chi
        if self.tissue:
            return 1e-3 / self.tissue.metres * self.tissue.absorption * permittivity.real
        if self.name == "permittivity":
            return self.index**2 * permittivity
        if self.name == "dielectric-constant":
            return np.real(self.index**2 * permittivity)
        index = np.emath.sqrt(permittivity)
        if self.loss:
            hertz = (self.background_speed or 1) * self.k.real / (2 * np.pi)
            return self.loss.amount(self.k * index, hertz)
        if self.name == "dry-mass":
            return self.index * (index.real - 1) / self.increment
        if self.name == "refractive-index":
            return self.index * index
        # The phase speed is ω/Re k, and inside the body k is the background's times the index.
        slowness = np.real(self.k * index) / self.k.real
        return self.background_speed / np.where(slowness > 0, slowness, np.nan)
