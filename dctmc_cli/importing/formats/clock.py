"""The flags that give a number or name a variable: the traces' time axis, carrier and gain."""

import math
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format, read_alone
from dctmc_cli.importing.formats.lists import Layout, read_rows
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.numerics import Array
from dctmc_cli.units import TIME_UNITS

_TIMES = Layout("sample", {"the time": (r"t|times?",)}, (1,), ("samples?",), TIME_UNITS)
_GAINS = Layout("sample", {"the gain": (r"(\w+ )?gains?|tgc|db",)}, (1,), ("samples?",), ("db",))


def positive(path: Path, flag: str, given: str, unit: str) -> float:
    try:
        value = float(given)
    except ValueError:
        found = (
            ArrayFile(path).read(given, f"give {flag} a number")
            if array_format(path)
            else np.empty(0)
        )
        value = float(found.item().real) if found.size == 1 else 0
    if not 0 < value < math.inf:
        raise InputError(f"{path}: {flag} must give one positive number, in {unit}")
    return value


def for_each_sample(
    path: Path, flag: str, name: str, samples: int, options: ImportOptions
) -> Array:
    """Seconds or dB, from a variable of the scan's file, or else from a file of its own."""
    if array_format(path) and (ArrayFile(path).find(name) or not Path(name).exists()):
        values = ArrayFile(path).read(name, f"give {flag} a variable, or a file")
    elif array_format(Path(name)):
        values = read_alone(Path(name), flag[2:])
    else:
        table = read_rows(Path(name), _TIMES if flag == "--times" else _GAINS, options, samples)
        values = table.values * TIME_UNITS.get(table.unit or "", 1.0)
    if values.size != samples or np.iscomplexobj(values) or not np.isfinite(values).all():
        raise InputError(
            f"{path}: {flag}: has {values.size} entries; give a finite number for each of the "
            f"{samples} samples, or check --axes"
        )
    return values.ravel().astype(float)


def stated_rate(path: Path, options: ImportOptions) -> float | None:
    """In Hz, from `--sample-rate` or `--time-step`."""
    if sum(map(bool, (options.sample_rate, options.time_step, options.times))) > 1:
        raise InputError("give only one of --sample-rate, --time-step and --times")
    if options.time_step:
        return 1 / positive(path, "--time-step", options.time_step, "seconds")
    if not options.sample_rate:
        return None
    # No wave that can be imaged is sampled as seldom as once in 100 seconds.
    if (rate := positive(path, "--sample-rate", options.sample_rate, "Hz")) <= 0.01:
        raise InputError(
            f"{path}: --sample-rate is {rate:g} Hz; if that is a step, give --time-step"
        )
    return rate


def time_axis(
    path: Path, options: ImportOptions, samples: int, own: float | None = None
) -> tuple[float, float]:
    """The rate and the first time. The flags go before the file's `own` rate."""
    if (rate := stated_rate(path, options) or own) and not options.times:
        return rate, options.start_time or 0.0
    if not options.times:
        raise InputError(f"{path}: the traces need --sample-rate, --time-step or --times")
    times = for_each_sample(path, "--times", options.times, samples, options)
    step = (times[-1] - times[0]) / max(samples - 1, 1)
    if not step > 0 or np.abs(times - times[0] - step * np.arange(samples)).max() > 0.05 * step:
        raise InputError(f"{path}: --times: must rise in even steps; resample the traces")
    return 1 / step, times[0] if options.start_time is None else options.start_time
