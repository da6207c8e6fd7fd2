"""The images of a result, as the page's script takes them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from dctmc_cli.errors import InputError
from dctmc_cli.files.result import StoredResult
from dctmc_cli.model.attenuation import LAWS
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.report.page import Markup, encoded, tag

#: A value is stored as round(STEPS·(value − low)/(high − low)), and NaN as STEPS + 1.
STEPS = 2**16 - 2
#: An axis has about TICKS·(its side/the longest side) ticks.
TICKS = 6
#: A page holds at most MOST_VALUES values of its images, which take 22 MB.
MOST_VALUES = 2**23

Panels = dict[str, Array | None]


def _packed(values: Array) -> dict[str, Any]:
    finite = np.isfinite(values)
    low, high = (float(f(values[finite])) if finite.any() else 0.0 for f in (np.min, np.max))
    steps = np.where(finite, np.rint((values - low) / ((high - low) or 1) * STEPS), STEPS + 1)
    return {
        "low": low,
        "step": (high - low) / STEPS,
        "steps": encoded(steps.astype("<u2").tobytes()),
    }


def _quantities(result: StoredResult) -> Iterator[tuple[str, Panels]]:
    """Each quantity that the result can be shown in: its label, and its panels."""
    truth = result.data.truth
    images = {"image": result.chi, "start": result.initial, "truth": truth.chi if truth else None}
    known = {name: chi for name, chi in images.items() if chi is not None}
    lossy, law = np.iscomplexobj(result.chi), result.config.get("solver", {}).get("absorption")
    speed_first = result.data.wave_speed is not None and result.data.wave_speed < 1e6
    names = ["chi", "permittivity", "refractive-index"]
    names.insert(0 if speed_first else 3, "wave-speed")
    if result.data.medium_index:
        names = ["refractive-index", "dry-mass", "chi"]
    if result.data.permittivity:
        names, law = ["dielectric-constant", *["conductivity"] * lossy, "chi"], None
    if result.data.tissue:
        names = ["absorption-per-mm", "scattering-per-mm"]
    if result.data.relative:
        names, lossy = ["reflectivity", "reflectivity-db"], False
    for name in [*names, *[law] * (law in LAWS)]:
        try:
            quantity = result.quantity(name)
        except InputError:
            continue
        others = {
            key: result.in_quantity(quantity, chi, None).real
            for key, chi in known.items()
            if key != "image"
        }
        image, bars = result.image_as(quantity).real, result.uncertainty_as(quantity)
        yield quantity.label, {"image": image, "uncertainty": bars, **others}
    if lossy:
        parts: Panels = {key: chi.imag for key, chi in known.items()}
        yield "Im χ", parts | {"uncertainty": result.absorption_uncertainty}
    if result.density is not None:
        panels: Panels = {"image": result.density, "uncertainty": result.density_uncertainty}
        yield "relative density ρ", panels | {"truth": truth.density if truth else None}


def _shown(result: StoredResult) -> tuple[dict[str, Any], int, bool]:
    """The packed panels of as many quantities as fit, by label, with every nth voxel along each
    axis; that n; and whether those are all the quantities."""
    shown, stride, room, shape = dict[str, Any](), 1, MOST_VALUES, result.grid.shape
    for label, panels in _quantities(result):
        present = {name: values for name, values in panels.items() if values is not None}
        while (size := len(present) * math.prod(-(-n // stride) for n in shape)) > room:
            if shown:
                return shown, stride, False
            stride += 1
        some = (slice(None, None, stride),) * len(shape)
        shown[label], room = {name: _packed(v[some]) for name, v in present.items()}, room - size
    return shown, stride, True


def _axis(frame: Frame, axis: int, stride: int) -> dict[str, Any]:
    """Its label, its length, its voxels' places as text, and its ticks with their fraction of the
    way along."""
    places = frame.coordinates(axis)[::stride]
    half = stride * frame.shown[0] * frame.grid.steps[axis] / 2
    low, high = places[0] - half, places[-1] + half
    bins = max(2, round(TICKS * frame.grid.sides[axis] / frame.grid.sides.max()))
    ticks = np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high))
    return {
        "label": frame.name(axis),
        "length": float(high - low),
        "places": [
            f"{frame.level(axis, stride * index)} {frame.shown[1] or ''}".strip()
            for index in range(len(places))
        ],
        "ticks": [
            [(tick - low) / (high - low), f"{tick + 0:.8g}".replace("-", "−")]
            for tick in ticks[(low <= ticks) & (ticks <= high)].tolist()
        ],
    }


def _strongest(result: StoredResult) -> list[int]:
    """The voxel at which the slices first cross: on each axis, the strongest slice."""
    change = np.abs(result.chi - (0 if result.initial is None else result.initial))
    axes = set(range(change.ndim))
    return [int(np.argmax(change.sum(axis=tuple(axes - {axis})))) for axis in sorted(axes)]


def viewer(result: StoredResult) -> tuple[Markup, dict[str, Any]]:
    """The section, and the values that its script draws."""
    grid, frame, (quantities, stride, whole) = result.grid, Frame.of(result), _shown(result)
    choice = tag("select", *(tag("option", label) for label in quantities), id="quantity")
    controls = [tag("label", "Quantity ", choice)]
    for axis, index in enumerate(_strongest(result) if grid.ndim == 3 else []):
        ends = {"min": 0, "max": (grid.shape[axis] - 1) // stride, "value": index // stride}
        slider = tag("input", type="range", id=f"slice-{'xyz'[axis]}", **ends)
        controls.append(tag("label", f"{'xyz'[axis]} ", slider))
    hint = "Point at an image to read its value" + "; click to move the slices" * (grid.ndim == 3)
    cuts = [f"one voxel in {stride} along each axis"] * (stride > 1)
    cuts += ["only some of the quantities"] * (not whole)
    note = f"To stay small, this page shows {' and '.join(cuts)}; `dctmc plot slices` draws any."
    section = tag(
        "section",
        tag("div", *controls, class_="controls"),
        *[tag("p", note)] * bool(cuts),
        tag("p", f"{hint}.", id="readout", aria_live="polite"),
        tag("div", id="panels"),
        tag("noscript", "The images need JavaScript; `dctmc plot slices` draws them too."),
    )
    return section, {
        "axes": [_axis(frame, axis, stride) for axis in range(grid.ndim)],
        "downwards": frame.downwards,
        "colours": {
            name: encoded(colormaps[name](np.arange(256), bytes=True).tobytes())
            for name in ("viridis", "magma")
        },
        "quantities": [*quantities.values()],
    }
