"""The flags of `dctmc import` as keywords: each a Python value, or its text on the command line."""

import os
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from dctmc_cli.config.fields import Index, NonNegative, Positive, Real, name
from dctmc_cli.config.materials import checked_material
from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.text import suggestion
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS

#: The flags that describe a file's layout, and so mean nothing here.
_FILES_ONLY = {"names", "axes", "encoding", "decimal", "positions", "dimensions", "pairs"}
_FILES_ONLY |= {"times", "time_step", "well_distance", "antenna_offsets"}
_KNOWN = sorted({own.name for own in fields(ImportOptions)} - _FILES_ONLY)

CHOICES = {
    "time_convention": ("minus", "plus"),
    "length_unit": tuple(LENGTH_UNITS),
    "frequency_unit": tuple(FREQUENCY_UNITS),
    "green": ("dctmc", "standard", "unit"),
    "calibrate": ("none", "frequency", "source", "fit"),
    "polarization": ("tm", "te"),
    "spreading": ("2d", "3d"),
    "angle_unit": ("rad", "deg"),
}


def _parts(separator: str) -> BeforeValidator:
    """Numbers come as one, as an array, or as text with that separator."""
    return BeforeValidator(
        lambda value: value.split(separator) if isinstance(value, str) else np.ravel(value).tolist()
    )


def _such_that(holds: Callable[[Any], bool]) -> AfterValidator:
    def check(value: Any) -> Any:
        if not holds(value):
            raise ValueError
        return value

    return AfterValidator(check)


def _word(*words: str) -> Any:
    return Annotated[Literal[words], BeforeValidator(name)]


_Time = Annotated[Real, AfterValidator(abs)]
_POSITIVE = "wave_speed q element_width wavelength medium_index pixel_size aperture phase_scale"
#: The type of each keyword, and what to give.
_KINDS: dict[str, tuple[Any, str]] = {
    **{key: (_word(*words), f"one of {', '.join(words)}") for key, words in CHOICES.items()},
    **dict.fromkeys(_POSITIVE.split(), (Positive, "a positive number")),
    **dict.fromkeys(("db_per_cm_mhz", "conductivity"), (NonNegative, "a number from 0 up")),
    **dict.fromkeys(("start_time", "focus"), (Real, "a finite number")),
    **dict.fromkeys(
        ("plane_waves", "screening", "magnitude_only", "echoes"), (bool, "True or False")
    ),
    "scan": (Index, "a whole number from 0 up"),
    "absorption_exponent": (Annotated[Positive, Field(le=3)], "a number above 0, and at most 3"),
    "at": (Annotated[tuple[Positive, ...], _parts(",")], "frequencies, as in [50e3, 80e3]"),
    "band": (
        Annotated[
            tuple[NonNegative, Positive], _parts(":"), _such_that(lambda ends: ends[0] < ends[1])
        ],
        "a low and a high frequency, as in (50e3, 120e3)",
    ),
    "gate": (
        _word("auto", "none") | Annotated[tuple[_Time, _Time], _parts(":"), _such_that(any)],
        "'auto', 'none', or the seconds before and after, as in (20e-6, 80e-6)",
    ),
    "rotation_axis": (
        Annotated[tuple[Real, Real, Real], _parts(","), _such_that(any)],
        "a direction, as in (1, 0, 0)",
    ),
    "picks": (str, "'auto', 'none', or the path of a table"),
}


def checked(key: str, value: Any, like: str | None = None) -> Any:
    """The value as `ImportOptions` holds it. An argument may be `like` one of the keywords."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    if key == "permittivity":
        return checked_material(value, key)
    if (like or key) not in _KINDS:
        return value
    kind, wanted = _KINDS[like or key]
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError:
        raise InputError(f"{key}: is {value!r}; give {wanted}") from None


def import_options(keywords: dict[str, Any], unused: dict[str, str]) -> ImportOptions:
    """`unused` maps each keyword that does not apply here to the data that it is for."""
    known = [key for key in _KNOWN if key not in unused]
    given = {key: value for key, value in keywords.items() if value is not None}
    for key in sorted(keywords.keys() - {*_KNOWN, *_FILES_ONLY}):
        raise InputError(f"{key}: is not an option here; {suggestion(key, known)}")
    for key in sorted(given.keys() - set(known)):
        raise InputError(f"{key}: is for {unused.get(key, 'files')}; drop it")
    return ImportOptions(**{key: checked(key, value) for key, value in given.items()})
