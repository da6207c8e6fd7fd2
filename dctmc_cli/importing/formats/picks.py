"""The table of `--picks`: a trace's number, its first arrival's time, and perhaps its error."""

from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.lists import Layout, read_rows
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics import Array
from dctmc_cli.units import TIME_UNITS

_TIME = (
    r"t|tt|twt|((pick|arrival|travel|onset) ?)?times?",
    r"(first )?(pick|arrival|break|onset)s?|fb|tof|t ?(obs|pick)",
)
_ERROR = (r"(\w+ )?(err\w*|sigma|std\w*|unc\w*)( \w+)?|et|dt|sd",)
_COLUMNS = {"the time": _TIME, "its error": _ERROR}
PICKS = Layout("trace", _COLUMNS, (1, 2), (r"tr(aces?)?",), TIME_UNITS, keyed=True, gaps=True)


def read_picks(options: ImportOptions, files: list[Traces]) -> Array | None:
    """Rows (picks, 2 or 3), in seconds if the table states its unit. An empty time is no pick."""
    if options.picks in (None, "auto", "none"):
        return None
    table = read_rows(path := Path(options.picks), PICKS, options)
    assert table.keys is not None
    rows = np.column_stack([table.keys, table.values * TIME_UNITS[table.unit or "s"]])
    picks = rows[rows[:, 1] > 0]
    for trace in picks[np.isnan(picks[:, -1]), 0][:1]:
        raise InputError(f"{path}: the error of trace {trace:.0f} is missing; give each pick one")
    end = max(own.starts.max() + own.times[-1] for own in files)
    if table.unit and len(picks) and np.percentile(picks[:, 1], 90) > end:
        raise InputError(
            f"{path}: in its unit, {table.unit}, the times lie beyond the record, which ends at "
            f"{end:.3g} s; check that unit and the sample rate"
        )
    return rows
