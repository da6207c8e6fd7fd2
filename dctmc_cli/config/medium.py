"""The config's `medium` section."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dctmc_cli.config.fields import (
    Complex,
    Lossy,
    NonNegative,
    Positive,
    Real,
    Section,
    key_error,
    listed,
)
from dctmc_cli.config.materials import Permittivity, material
from dctmc_cli.config.tissue import Boundaries, Bulk, tissue
from dctmc_cli.model.attenuation import Attenuation, Law
from dctmc_cli.model.materials import Material
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.numerics import Array
from dctmc_cli.units import metres_in


class FreeSurface(Section):
    """The line on which the field is zero."""

    x: Real | None = None
    """Where it crosses the x axis."""
    y: Real | None = None
    """Or the y axis. With the grid at greater y, y is drawn as depth."""

    @model_validator(mode="after")
    def _one_axis(self) -> Self:
        if len(self.given("x", "y")) != 1:
            raise key_error("y", "give exactly one of x and y: where the surface lies")
        return self


class Medium(Lossy):
    """The uniform background, and what bounds it."""

    wavenumber: Annotated[list[Complex], Field(min_length=1), BeforeValidator(listed)] | None = None
    """k, in radians per unit of length; one value or a list. Im k > 0 absorbs."""
    frequency: Annotated[list[NonNegative], Field(min_length=1), BeforeValidator(listed)] | None = (
        None
    )
    """One value or a list, with k = 2π·frequency/wave_speed. For diffuse light it is the
    modulation's, and 0, the default, is steady light."""
    wavelength: Annotated[list[Positive], Field(min_length=1), BeforeValidator(listed)] | None = (
        None
    )
    """Of light in vacuum, with k = 2π·index/wavelength."""
    index: Positive | None = None
    """The background's refractive index; 1 by default."""
    wave_speed: Positive | None = None
    """The background's, in units of length a second."""
    permittivity: Permittivity | None = None
    """The background's, over the vacuum's, for microwaves of that `frequency`. A shape's is then
    over the vacuum's too."""
    diffuse: Bulk | None = None
    """For light that diffuses through tissue, in 3D."""
    boundaries: Boundaries | None = None
    """Of that tissue. Without them it is infinite."""
    attenuation: Annotated[list[NonNegative], BeforeValidator(listed)] | None = None
    """Im k, in nepers per unit of length; one value, or one for each frequency."""
    absorption_exponent: Annotated[Real, Field(gt=0, le=3)] = 1.0
    """Every db_per_cm_mhz goes as the frequency to this power."""
    density: Positive | None = None
    """The background's. With it, other densities are in the same unit, and not relative."""
    free_surface: FreeSurface | None = None
    """In 2D: a line beside the grid, such as `{y: 0}`."""
    beyond_grid: Literal["uniform", "extend"] = "uniform"
    """With `extend`, the values on a 2D grid's edge go on outwards. Not with plane waves."""
    polarization: Literal["tm", "te"] | None = None
    """Of a microwave in 2D: `tm`, the default, has its electric field along the third axis. With
    `te` the field is the magnetic one."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(keys := self.given("wavenumber", "frequency", "wavelength")) > 1:
            raise key_error(keys[1], f"give either {keys[0]} or {keys[1]}, not both")
        if self.diffuse:
            for key in sorted(self.model_fields_set - {"diffuse", "boundaries", "frequency"})[:1]:
                raise key_error(key, "is for waves, and not for diffuse light; remove it")
            return self
        if self.boundaries:
            raise key_error("boundaries", "is for diffuse light; add medium.diffuse")
        if 0 in (self.frequency or []):
            raise key_error("frequency", "must be greater than 0, unless the light is diffuse")
        if self.permittivity is not None:
            others = "wavenumber", "wavelength", "wave_speed", "attenuation", "q", "db_per_cm_mhz"
            for key in self.given(*others, "conductivity")[:1]:
                raise key_error(key, "follows from the permittivity and the frequency; remove it")
            try:
                material(self.permittivity)
            except ValueError as error:
                raise key_error("permittivity", str(error)) from None
        elif self.frequency and self.wave_speed is None:
            raise key_error("wave_speed", "is needed to turn a frequency into a wavenumber; add it")
        if any(k.real <= 0 or k.imag < 0 for k in self.wavenumber or []):
            raise key_error("wavenumber", "must be positive, with Im k ≥ 0 in an absorbing medium")
        count = len(self.wavenumber or self.frequency or self.wavelength or [])
        if self.attenuation and len(self.attenuation) not in (1, count):
            raise key_error("attenuation", "give one value, or one for each frequency")
        if (loss := self.loss()) and self.attenuation:
            raise key_error("attenuation", f"give either that or {loss[0].replace('-', '_')}")
        return self

    @property
    def material(self) -> Material | None:
        return None if self.permittivity is None else material(self.permittivity)

    def tissue(self, unit: str | None) -> Tissue | None:
        """Raises ValueError if it is like no tissue in that unit of length."""
        return tissue(self.diffuse, self.boundaries, metres_in(unit)) if self.diffuse else None

    def law(self, law: Law, speed: float | None, unit: str | None) -> Attenuation:
        """Raises ValueError if the law needs a wave speed or a unit of length that is not known."""
        if law != "q" and speed is None:
            raise ValueError(f"{law.replace('-', '_')} needs frequencies; add medium.wave_speed")
        return Attenuation(law, 1.0 if law == "q" else metres_in(unit), self.absorption_exponent)

    def wavenumbers(self, unit: str | None = None) -> Array:
        """k (frequencies,) in that unit of length, real unless the medium absorbs."""
        if bulk := self.tissue(unit):
            return bulk.wavenumbers(np.array(self.frequency or [0.0]))
        if self.material:
            return self.material.wavenumbers(np.array(self.frequency or []), metres_in(unit))
        k, speed = np.array(self.wavenumber or [], complex), self.wave_speed
        if self.wavelength:
            k = 2 * np.pi * (self.index or 1) / np.array(self.wavelength, complex)
        if self.frequency and speed:
            k = 2 * np.pi * np.array(self.frequency, complex) / speed
        if loss := self.loss():
            hertz = k.real * (speed or 1) / (2 * np.pi)
            k = self.law(loss[0], speed, unit).applied(loss[1], k, hertz)
        if self.attenuation:
            k = k + 1j * np.array(self.attenuation)
        return k if k.imag.any() else k.real
