"""The flags of `dctmc import` as keywords: each a Python value, or its text on the command line."""

import os
from dataclasses import fields
from typing import Any

import click
import numpy as np

from dctmc_cli.config.materials import checked_material
from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.flags import converted
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.text import suggestion

#: The flags that describe a file's layout, and so mean nothing here.
_FILES_ONLY = {"names", "axes", "encoding", "decimal", "positions", "dimensions", "pairs"}
_FILES_ONLY |= {"times", "time_step", "well_distance", "antenna_offsets", "span", "reference_span"}
_KNOWN = sorted({own.name for own in fields(ImportOptions)} - _FILES_ONLY)


def checked(key: str, value: Any, like: str | None = None) -> Any:
    """The value as `ImportOptions` holds it. An argument may be `like` one of the keywords."""
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    if key == "permittivity":
        return checked_material(value, key)
    if key in ("diffuse", "boundaries"):
        return value
    if key.endswith("orientations") and not isinstance(value, os.PathLike):
        return value
    parts = np.array(value, object).ravel().tolist()
    try:
        return () if key == "at" and not parts else converted(like or key, parts)
    except click.BadParameter as error:
        raise InputError(f"{key}: {error.message}") from None


def import_options(keywords: dict[str, Any], unused: dict[str, str]) -> ImportOptions:
    """`unused` maps each keyword that does not apply here to the data that it is for."""
    known = [key for key in _KNOWN if key not in unused]
    given = {key: value for key, value in keywords.items() if value is not None}
    unused = unused | {"errors": "fields, which from_arrays takes"}
    for key in sorted(keywords.keys() - {*_KNOWN, *_FILES_ONLY, *unused}):
        raise InputError(f"{key}: is not an option here; {suggestion(key, known)}")
    for key in sorted(given.keys() - set(known)):
        raise InputError(f"{key}: is for {unused.get(key, 'files')}; drop it")
    return ImportOptions(**{key: checked(key, value) for key, value in given.items()})
