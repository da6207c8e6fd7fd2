"""The tables of `--angles` and `--illumination`, with a row for each of a microscope's views."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.importing.formats.lists import VECTOR, Layout, read_rows
from dctmc_cli.importing.raw import ImportOptions, agreed
from dctmc_cli.numerics import Array

_VIEW = r"views?", r"(frame|image|img|projection|proj|slice|file|filename)s?( name)?"
_ANGLE = r"angles?", r"(\w+ )?(angle|ang|theta|phi|alpha|rotation|rot|tilt)s?|deg(rees)?|rad(ians)?"
#: A lamp's id or a motor's count is no frame's number.
_LABELS = ("leds?|lamps?|steps?",)

ANGLES = Layout("view", {"the angle": _ANGLE}, (1,), _VIEW, ("rad", "deg"), labels=_LABELS)
DIRECTIONS = Layout("view", VECTOR, (3,), _VIEW, labels=_LABELS)


def read_views(
    path: Path, role: str, widths: tuple[int, ...], views: int, options: ImportOptions
) -> tuple[Array, ImportOptions]:
    """Rows of one of those `widths`, in the order of the views, and the options to read them by.

    Angles whose table states their unit come in radians, and the options then say so.
    """
    layout = ANGLES if role == "angles" else replace(DIRECTIONS, widths=widths)
    table = read_rows(path, layout, options, views)
    if table.unit is None:
        return table.values, options
    unit = agreed(path, "--angle-unit", options.angle_unit, table.unit)
    radians = np.radians(table.values) if unit == "deg" else table.values
    return radians, replace(options, angle_unit="rad")
