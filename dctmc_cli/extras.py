"""Libraries that only an extra installs."""

import importlib
from pathlib import Path
from typing import Any

from dctmc_cli.errors import InputError


def library(path: Path, name: str) -> Any:
    """A module of the extra `formats`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: this format takes {name.split('.')[0]}; run: pip install 'dctmc-cli[formats]'"
        ) from None
