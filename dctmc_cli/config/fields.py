"""The kinds of value in a config, and the base of its sections."""

import cmath
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from dctmc_cli.model.attenuation import LAWS, Law
from dctmc_cli.text import suggestion

#: No length, wavenumber or contrast in any unit comes near this; its powers still fit a float.
HUGE = 1e30
_LOSS_KEYS = {law.replace("-", "_"): law for law in LAWS}


def key_error(key: str, message: str) -> PydanticCustomError:
    """An error of a whole section that is best shown at one of its keys."""
    return PydanticCustomError("at_key", "{message}", {"key": key, "message": message})


def is_file(value: Any) -> bool:
    """Whether it is a data file's path where a name could stand too. No name has a dot or a slash.

    Python's files count as names, so that their refusal says how a plug-in is loaded.
    """
    is_path = isinstance(value, str) and any(sign in value for sign in "./\\")
    return is_path and not value.lower().endswith(".py")


def name(value: Any) -> Any:
    """Names are matched whatever their letter case, and with _ or a space for -."""
    if isinstance(value, str) and not is_file(value):
        return value.strip().lower().replace("_", "-").replace(" ", "-")
    return value


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    if isinstance(value, str) and "," in value:
        raise ValueError(f"{value!r} is not a number; write a decimal point, and lists in [ ]")
    return value


def _complex(value: Any) -> complex:
    try:
        text = str(_not_bool(value)).replace(" ", "")
        number = complex(text[:-1] + "j" if text.endswith("i") else text)
    except ValueError:
        raise ValueError(f"{value!r} is not a number such as 0.5 or 0.5+0.1j") from None
    if not cmath.isfinite(number) or abs(number) > HUGE:
        raise ValueError(f"must be a finite number, not {value}")
    return number


def _plain(number: complex) -> float | str:
    return number.real if number.imag == 0 else f"{number.real!r}{number.imag:+}j"


def listed(value: Any) -> Any:
    """A single value stands for a list of one."""
    return value if isinstance(value, list | tuple) or value is None else [value]


Real = Annotated[float, Field(allow_inf_nan=False, ge=-HUGE, le=HUGE), BeforeValidator(_not_bool)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, le=HUGE), BeforeValidator(_not_bool)]
NonNegative = Annotated[
    float, Field(allow_inf_nan=False, ge=0, le=HUGE), BeforeValidator(_not_bool)
]
Share = Annotated[float, Field(allow_inf_nan=False, ge=0, lt=1), BeforeValidator(_not_bool)]
Count = Annotated[int, Field(gt=0, le=10**9), BeforeValidator(_not_bool)]
Index = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_not_bool)]
Complex = Annotated[
    complex,
    PlainValidator(_complex),
    PlainSerializer(_plain),
    WithJsonSchema({"type": ["number", "string"]}),
]
Point = Annotated[list[Real], Field(min_length=2, max_length=3)]


def _is_choice(annotation: Any) -> bool:
    return get_origin(annotation) is Literal or any(map(_is_choice, get_args(annotation)))


class Section(BaseModel):
    """A mapping whose unknown keys are errors, and whose empty keys take their defaults."""

    # Older pydantic takes the key model_error for a clash with its own names.
    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, protected_namespaces=()
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        for key in values:
            if key not in cls.model_fields:
                cure = suggestion(str(key), cls.model_fields)
                if str(key)[:1].isdigit():
                    cure = "if this is the end of a number, write a decimal point, not a comma"
                elif ":" in str(key):
                    cure = "put a space after the colon"
                raise key_error(str(key), f"unknown key; {cure}")
        return {
            key: name(value) if _is_choice(cls.model_fields[key].annotation) else value
            for key, value in values.items()
            if value is not None
        }

    def given(self, *keys: str) -> list[str]:
        """Those of the keys that have a value."""
        return [key for key in keys if getattr(self, key) is not None]


#: The keys that stored configs and fingerprints hold even at their defaults. Never add to them.
_ALWAYS_WRITTEN = frozenset(
    {"medium", "noise", "missing", "simulation", "solver", "kind", "axis", "start_angle", "strikes"}
    | {"level", "seed", "fraction", "dead_sources", "dead_detectors", "min_distance", "refine"}
    | {"method", "variant", "constraint", "path"}
)


def without_new_defaults(section: Any, values: Any) -> Any:
    """The dumped `values` of a section, less the keys of later releases that are at their default.

    So adding a key changes no fingerprint, and finished runs stay finished.
    """
    if isinstance(section, list):
        return [without_new_defaults(*pair) for pair in zip(section, values, strict=True)]
    if not isinstance(section, Section):
        return values
    fields = type(section).model_fields
    return {
        key: without_new_defaults(getattr(section, key), value)
        for key, value in values.items()
        if key in _ALWAYS_WRITTEN
        or getattr(section, key) != fields[key].get_default(call_default_factory=True)
    }


class Lossy(Section):
    """A material that may absorb, by one law."""

    q: Positive | None = None
    """The quality factor, the same at every frequency."""
    db_per_cm_mhz: NonNegative | None = None
    """The attenuation, in decibels a centimetre at 1 MHz."""
    conductivity: NonNegative | None = None
    """In siemens a metre."""

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        if len(keys := self.given(*_LOSS_KEYS)) > 1:
            raise key_error(keys[1], f"give only one of {', '.join(_LOSS_KEYS)}")
        return self

    def loss(self) -> tuple[Law, float] | None:
        return next(
            ((law, getattr(self, key)) for key, law in _LOSS_KEYS.items() if self.given(key)), None
        )


def names(value: Any) -> Any:
    return [name(item) for item in listed(value)]


def kinded(value: Any) -> Any:
    """Put the `kind` of a mapping in standard form, ahead of choosing a section by it."""
    if isinstance(value, dict) and "kind" in value:
        return value | {"kind": name(value["kind"])}
    return value
