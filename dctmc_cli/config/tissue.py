"""The bulk in which light diffuses, and its faces, as users state them."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from dctmc_cli.config.fields import Positive, Real, Section, key_error
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.errors import InputError
from dctmc_cli.model.tissue import Tissue

Faces = Annotated[list[Real | None], Field(min_length=2, max_length=2)]
Kind = TypeVar("Kind", bound=Section)


class Bulk(Section):
    """The tissue in which light diffuses."""

    absorption: Positive
    """μa, per unit of length."""
    scattering: Positive
    """The reduced coefficient μs′, per unit of length."""
    index: Annotated[Real, Field(ge=1, le=3)] = 1.4
    """The refractive index, which sets the light's speed and what a face to air reflects."""


class Boundaries(Section):
    """The two faces of a slab, along one axis. With null for one, it is a half space."""

    x: Faces | None = None
    """The low face and the high one."""
    y: Faces | None = None
    """Or along y."""
    z: Faces | None = None
    """Or along z."""

    @model_validator(mode="after")
    def _one_axis(self) -> Self:
        if len(self.given("x", "y", "z")) != 1:
            raise key_error("z", "give the faces along exactly one of x, y and z")
        return self


def tissue(bulk: Bulk, boundaries: Boundaries | None, metres: float) -> Tissue:
    """In a unit of length that is `metres` long. Raises ValueError if it is like no tissue."""
    (name,) = boundaries.given("x", "y", "z") if boundaries else "z"
    low, high = getattr(boundaries, name) if boundaries else (None, None)
    return Tissue(
        bulk.absorption, bulk.scattering, bulk.index, metres, "xyz".index(name), (low, high)
    ).checked()


_EXAMPLES = {Bulk: "{absorption: 0.005, scattering: 1, index: 1.4}", Boundaries: "{z: [0, null]}"}


def checked_section(kind: type[Kind], value: Any, where: str) -> Kind:
    """From a mapping or its text, that came from elsewhere than a config."""
    value = parse_yaml(value, where)[0] if isinstance(value, str) else value
    try:
        return kind.model_validate(dict(value) if isinstance(value, Mapping) else value)
    except ValidationError as error:
        first = error.errors()[0]
    key = ".".join(map(str, first["loc"])) or first.get("ctx", {}).get("key", "")
    fault = f"{key}: " * bool(key) + first["msg"].removeprefix("Value error, ")
    raise InputError(f"{where}: {fault}; write it as in '{_EXAMPLES[kind]}'")
