"""A permittivity as users state it: a number, or poles with a conductivity."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    ValidationError,
    WrapSerializer,
    model_validator,
)

from dctmc_cli.config.fields import Complex, NonNegative, Positive, Real, Section, key_error
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.errors import InputError
from dctmc_cli.model.materials import Material, Pole

Alpha = Annotated[Real, Field(ge=0, lt=1)]


class Relaxation(Section):
    """One pole: step/(1 + (−iω·time)^(1 − alpha))."""

    step: NonNegative
    """The fall of ε across it."""
    time: Annotated[Positive, Field(lt=1)]
    """In seconds."""
    alpha: Alpha = 0.0
    """Cole and Cole's; 0 is Debye's law."""


class Dispersive(Section):
    """A permittivity over the vacuum's that changes with frequency."""

    infinite: Annotated[Real, Field(ge=1)]
    """ε above all the poles."""
    step: NonNegative | None = None
    """Of a single pole, as under `poles`."""
    time: Annotated[Positive, Field(lt=1)] | None = None
    """Of that pole, in seconds."""
    alpha: Alpha | None = None
    """Of that pole."""
    poles: list[Relaxation] | None = None
    """Further poles."""
    conductivity: NonNegative = 0.0
    """In siemens a metre."""

    @model_validator(mode="after")
    def _whole_pole(self) -> Self:
        if self.given("step", "time", "alpha") and len(self.given("step", "time")) < 2:
            raise key_error("time", "a pole needs both its step and its time; add the other")
        return self


Permittivity = Annotated[
    Annotated[Complex, Tag("(number)")] | Annotated[Dispersive, Tag("(poles)")],
    Discriminator(lambda value: "(poles)" if isinstance(value, dict | Dispersive) else "(number)"),
    # Older versions of pydantic would hand the poles to the serializer of a complex number.
    WrapSerializer(
        lambda value, usual, info: (
            value.model_dump(mode=info.mode, exclude_none=info.exclude_none)
            if isinstance(value, Dispersive)
            else usual(value)
        )
    ),
]


def material(stated: complex | Dispersive) -> Material:
    """Raises ValueError if a number is that of no passive medium."""
    if not isinstance(stated, Dispersive):
        if stated.real < 1 or stated.imag < 0:
            raise ValueError(
                "a permittivity over the vacuum's has a real part of 1 or more, and for exp(−iωt) "
                "an imaginary part that is not negative"
            )
        return Material(stated.real, loss=stated.imag)
    poles = [Pole(own.step, own.time, own.alpha) for own in stated.poles or []]
    if stated.step is not None and stated.time is not None:
        poles.insert(0, Pole(stated.step, stated.time, stated.alpha or 0.0))
    return Material(stated.infinite, tuple(poles), stated.conductivity)


def checked_material(value: Any, where: str) -> Material:
    """From a number, a mapping or the text of either, that came from elsewhere than a config."""
    if isinstance(value, Material):
        return value
    if isinstance(value, str):
        value = parse_yaml(value, where)[0]
    value = dict(value) if isinstance(value, Mapping) else value
    try:
        return material(TypeAdapter(Permittivity).validate_python(value))
    except ValidationError as error:
        first = error.errors()[0]
        keys = ".".join(str(part) for part in first["loc"][1:])
        fault = f"{keys}: " * bool(keys) + first["msg"].removeprefix("Value error, ")
    except ValueError as error:
        fault = str(error)
    example = "{infinite: 6, step: 14, time: 40e-12, conductivity: 0.2}"
    raise InputError(f"{where}: {fault}; give a number, or as in '{example}'")
