"""Data sets from arrays that are in memory, by the same route as those from files."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dctmc_cli.errors import InputError
from dctmc_cli.files import arrays
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.formats.keywords import checked, import_options
from dctmc_cli.importing.images import KINDS, OPTICS, import_images
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.importing.scans import assembled
from dctmc_cli.importing.traces import Read, Traces, all_pairs
from dctmc_cli.numerics import Array

_FOR_IMAGES = dict.fromkeys(OPTICS, "images, which from_images takes")
_FOR_TRACES = dict.fromkeys(
    ("sample_rate", "start_time", "carrier", "gate", "time_gain", "picks"),
    "time traces, which from_traces takes",
)


def _options(flags: dict[str, Any], others: Iterable[str], unused: dict[str, str]) -> ImportOptions:
    """`others` names the scans that are given beside the one to be imaged."""
    return replace(import_options(flags, unused), **{role: role for role in others})  # type: ignore[arg-type]


def _numbers(name: str, given: ArrayLike | None, copy: bool | None = True) -> Array:
    """Traces and images are large, and are only read, so they need no `copy`."""
    if (values := np.array(given, copy=copy)).dtype.kind not in "iufc":
        raise InputError(f"{name}: must be an array of numbers")
    return values


def _spread(errors: Array, shape: tuple[int, ...]) -> Array:
    """In the field's `shape`. A bare list could be along any of its axes, and so is refused."""
    if errors.ndim != 1 or errors.size == 1:
        with suppress(ValueError):
            return np.broadcast_to(errors, shape)
    raise InputError(f"errors: has shape {errors.shape}; give one number, or the field's, {shape}")


def from_arrays(
    sources: ArrayLike,
    detectors: ArrayLike,
    *,
    scattered: ArrayLike | None = None,
    total: ArrayLike | None = None,
    incident: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    baseline: ArrayLike | None = None,
    wavenumbers: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    reference_errors: ArrayLike | None = None,
    **flags: Any,
) -> Dataset:
    """A data set from complex fields, each (frequencies, detectors, sources) and NaN in its gaps.

    Args:
        sources: Positions (count, 2 or 3).
        detectors: The same; or each source's own, as (sources, count, 2 or 3).
        scattered: The scattered field.
        total: Or the total one.
        incident: The field with no target, at the strength of the others.
        reference: Or the total field of a scan with no target, to calibrate with.
        baseline: Another scan of the same sample, to be subtracted.
        wavenumbers: In radians per unit of length.
        frequencies: Or these, in Hz, with `wave_speed`.
        errors: The RMS noise of each value of `scattered` or `total`, in its unit. An axis of
            length 1 stands for all its entries, and so does one number.
        reference_errors: The same for the `reference`, which is otherwise taken as exact.
        **flags: Those of `dctmc import`, such as `wave_speed=1500` or `green="standard"`.

    Raises:
        InputError: If the shapes do not agree, or the numbers cannot be right.
    """
    if (wavenumbers is None) == (frequencies is None) or (scattered is None) == (total is None):
        raise InputError("give either wavenumbers or frequencies, and either scattered or total")
    spectrum = _numbers("frequencies", frequencies if wavenumbers is None else wavenumbers).ravel()
    ends = _numbers("sources", sources), _numbers("detectors", detectors)

    if reference_errors is not None and (errors is None or reference is None):
        raise InputError("reference_errors: needs errors and a reference; give those too")

    def raw(errors: ArrayLike | None = None, **given: ArrayLike | None) -> RawData:
        own = {
            name: np.array(_numbers(name, v), complex, ndmin=3)
            for name, v in given.items()
            if v is not None
        }
        if errors is not None:
            own["errors"] = _spread(_numbers("errors", errors), next(iter(own.values())).shape)
        return RawData("arrays", own, *ends, spectrum, wavenumbers is None)

    role = "scattered" if total is None else "total"
    beside = {
        "reference": raw(reference_errors, total=reference),
        "baseline": raw(**{role: baseline}),
    }
    others: dict[str, Read] = {name: own for name, own in beside.items() if own.fields}
    if "baseline" in others and incident is not None:
        others["baseline"] = raw(**{role: baseline}, incident=incident)
    scan = raw(errors, scattered=scattered, total=total, incident=incident)
    return assembled(
        Path("arrays"), scan, others, _options(flags, others, _FOR_IMAGES | _FOR_TRACES)
    )


def from_traces(
    traces: ArrayLike,
    sources: ArrayLike,
    detectors: ArrayLike,
    sample_rate: float,
    *,
    reference: ArrayLike | None = None,
    baseline: ArrayLike | None = None,
    carrier: float = 0.0,
    time_gain: ArrayLike = 0.0,
    **flags: Any,
) -> Dataset:
    """A data set from time traces.

    Args:
        traces: (sources, detectors, samples); complex if they are demodulated.
        sources: Positions (count, 2 or 3), in metres unless `length_unit` says otherwise.
        detectors: The same; or each source's own, as (sources, count, 2 or 3).
        sample_rate: In Hz.
        reference: The traces of a scan with no target. Without it, the calibration is fitted.
        baseline: Those of another scan of the same sample, to be subtracted.
        carrier: In Hz, for demodulated traces.
        time_gain: In dB for each sample; it is undone.
        **flags: Those of `dctmc import`. `wave_speed` is needed; or `diffuse`, for histograms of
            photon counts.

    Raises:
        InputError: If the shapes do not agree, or the traces hold no signal.
    """
    beside = {"reference": reference, "baseline": baseline}
    others = {role: own for role, own in beside.items() if own is not None}
    options = _options(flags, others, _FOR_IMAGES)
    sample_rate = checked("sample_rate", sample_rate, like="wave_speed")
    carrier = checked("carrier", carrier, like="wave_speed") if carrier else 0.0
    decibels = _numbers("time_gain", time_gain).real.ravel()
    ends = [
        np.atleast_2d(_numbers(*own)).astype(float)
        for own in (("sources", sources), ("detectors", detectors))
    ]

    def held(name: str, given: ArrayLike) -> list[Traces]:
        values, counts = _numbers(name, given, None), (len(ends[0]), ends[1].shape[-2])
        if values.shape[:-1] != counts or np.iscomplexobj(values) != bool(carrier):
            raise InputError(
                f"{name}: has shape {values.shape}; it must be {counts} by the samples, and "
                "complex if and only if there is a carrier"
            )
        if len(decibels) not in (1, values.shape[-1]):
            raise InputError(
                f"time_gain: has {len(decibels)} entries; give one for each of the "
                f"{values.shape[-1]} samples"
            )
        rows = values.reshape(-1, values.shape[-1])
        size = max(1, arrays.BLOCK_ENTRIES // max(rows.shape[1], 1))
        parts = [slice(first, first + size) for first in range(0, len(rows), size)]
        numbers = np.arange(len(rows))
        clock = rows.shape[1], sample_rate, options.start_time or 0.0
        own = Traces(
            Path(name),
            "arrays",
            ends[0],
            ends[1],
            all_pairs(*counts[::-1]),
            *clock,
            lambda: ((numbers[part], rows[part].copy()) for part in parts),
        )
        return [replace(own, carrier=carrier, gain=10 ** (decibels / 20))]

    read: dict[str, Read] = {role: held(role, own) for role, own in others.items()}
    return assembled(Path("traces"), held("traces", traces), read, options)


def from_images(
    images: ArrayLike | None = None,
    *,
    phase: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    intensity: ArrayLike | None = None,
    holograms: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    angles: ArrayLike | None = None,
    illumination: ArrayLike | None = None,
    **flags: Any,
) -> Dataset:
    """A data set from a microscope's images, each stack (views, y, x), or (views, x) in 2D.

    Args:
        images: Complex fields, total over incident.
        phase: Or their phase, in radians.
        amplitude: With the phase, their amplitude.
        intensity: Or their squared magnitude alone.
        holograms: Or raw off-axis holograms.
        reference: The same without the sample: one frame, or one for each view.
        dark: With intensities or holograms, the counts without light.
        angles: How far the sample is turned in each view, in radians.
        illumination: The light's unit vector (views, 3).
        **flags: Those of `dctmc import`. `wavelength`, `medium_index` and `pixel_size` are needed.

    Raises:
        InputError: If the counts do not agree, or the optics cannot be right.
    """
    given = {"images": images, "phase": phase, "amplitude": amplitude, "intensity": intensity}
    given |= {"holograms": holograms, "reference": reference, "dark": dark}
    given |= {"angles": angles, "illumination": illumination}
    held = {name: _numbers(name, own, None) for name, own in given.items() if own is not None}
    if not held.keys() & set(KINDS):
        raise InputError("images: give those, or phase, intensity or holograms")
    axes = flags.pop("axes", None)
    options = replace(import_options(flags, {}), axes=axes, names={name: name for name in held})
    return import_images(Path("images"), options, held)
