"""From a camera's frames to total/incident, one view at a time."""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.acquisition.camera import Measured
from dctmc_cli.data.pixels import UNLIT
from dctmc_cli.data.unwrapping import frame
from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.stacks import Stack
from dctmc_cli.importing.signals.holograms import Demodulator, find_carrier, levelled, repaired
from dctmc_cli.numerics import Array
from dctmc_cli.units import ANGLE_UNITS, unit_name

log = logging.getLogger(__name__)

#: A phase is not in radians if over STEEP·all of its steps between pixels exceed half a cycle.
STEEP = 0.01
#: An amplitude was never measured if its relative range ≤ FLAT·the phase's range.
FLAT = 0.005
#: Values in these units are logarithms of the light's strength.
LOGARITHMS = "od", "opticaldensity", "absorbance", "db"


def arranged(stack: Stack, axes: str | None, scan: int | None) -> Stack:
    """As (view, y, x) or (view, x), from an array with those `axes`, of which n is the `scan`'s."""
    if axes is None:
        if scan is not None:
            raise InputError(f"{stack.name}: --scan: name the scans' axis too, as in --axes nvyx")
        return stack
    if len(set(axes)) < len(axes) or not {"x"} <= set(axes) <= set("nvyx"):
        raise InputError(
            f"{stack.name}: --axes: for images, give each of v (the view), y, x and perhaps n (the "
            "scan of a time lapse) once, as in yxv"
        )
    if len(axes) != len(stack.shape):
        raise InputError(
            f"{stack.name}: --axes: {axes} names {len(axes)} axes, but the shape is {stack.shape}"
        )
    sizes = dict(zip(axes, stack.shape, strict=True))
    count, chosen = sizes.get("n", 1), scan or 0
    if (scan is None and count > 1) or not 0 <= chosen < count:
        raise InputError(f"{stack.name}: holds {count} scan(s); give --scan 0 to {count - 1}")
    shape = (sizes.get("v", 1), *(sizes[axis] for axis in "yx" if axis in sizes))
    if not axes.endswith("yx"):
        order = [axes.index(axis) for axis in "nvyx" if axis in axes]
        values = stack.whole().transpose(order).reshape(count, *shape)[chosen]
        return replace(stack, shape=shape, frames=Stack.of(stack.name, values).frames)
    wanted = [
        i[axes.index("n")] == chosen if "n" in axes else True for i in np.ndindex(stack.shape[:-2])
    ]
    return replace(stack, shape=shape, frames=lambda: itertools.compress(stack.frames(), wanted))


def _views(stack: Stack) -> Iterator[Array]:
    """In single precision. A sinogram's one frame holds a line for each view."""
    for part in stack.frames():
        if np.isinf(part).any():
            raise InputError(f"{stack.name}: holds infinity; write NaN where nothing was measured")
        part = part.astype(np.complex64 if np.iscomplexobj(part) else np.float32)
        if stack.levels:
            part = np.polynomial.polynomial.polyval(part, stack.levels).astype(part.dtype)
        yield from part.reshape(-1, *stack.shape[1:])


def in_radians(phase: Stack, scale: float | None) -> Stack:
    """With the `levels` that give radians, from the file or from that `scale` of a grey level."""
    start, slope = phase.levels or (0.0, 1.0)
    factor = ANGLE_UNITS.get(unit_name(phase.unit.lower().replace("phase", "")) or "rad")
    whole = phase.dtype.kind in "iub"
    # ImageJ marks signed integers by a slope of 1 with no unit, which is no scale.
    scaled = bool(phase.levels or not whole) and bool(phase.unit or slope != 1)
    if scale is not None:
        if scaled and factor and not np.isclose(scale, factor * slope, 1e-3):
            log.warning(
                "%s: states %.4g radians to a grey level, but --phase-scale is used",
                phase.name,
                factor * slope,
            )
        return replace(phase, levels=(scale * start / (slope or 1), scale))
    if whole and not scaled:
        raise InputError(
            f"{phase.name}: --phase: holds whole numbers, so grey levels; give the radians of one "
            "level with --phase-scale"
        )
    if factor is None:
        raise InputError(
            f"{phase.name}: --phase: its values are in {phase.unit!r}, and not in radians, degrees "
            f"or waves; give the radians of {slope:.6g} {phase.unit} with --phase-scale"
        )
    return replace(phase, levels=(factor * start, factor * slope) if scaled else ())


def check_linear(stack: Stack) -> None:
    """For counts and amplitudes, whose unit does not matter unless it is a logarithm's."""
    if unit_name(stack.unit) in LOGARITHMS:
        raise InputError(
            f"{stack.name}: its values are in {stack.unit!r}, so logarithms; save the light's "
            "strength itself"
        )


@dataclass(frozen=True, eq=False)
class Field:
    """total/incident (views, y, x), and the part of it that was `measured`.

    Each of its pixels is `step` of the camera's wide. `blank` (views,) marks those with no image.
    """

    values: Array
    measured: Measured
    blank: Array
    step: int = 1


def _divided(views: Iterator[Array], empties: Iterator[Array], least: float) -> Iterator[Array]:
    """A pixel of the reference with under the `least` share of its median saw no light."""
    for view, empty in zip(views, empties, strict=True):
        lit = np.abs(empty) > least * np.median(np.nan_to_num(np.abs(empty)))
        yield np.where(lit, view / np.where(lit, empty, 1), np.nan)


def _gathered(views: Iterator[Array], shape: tuple[int, ...]) -> Array:
    values = np.empty(shape, np.complex64)
    for number, view in enumerate(views):
        values[number] = view
    return values


def _polar(phase: Array, amplitude: Array | float = 1.0) -> Array:
    """The real sine and cosine take a tenth of the time of a complex exponential."""
    field = np.empty(phase.shape, np.complex64)
    field.real, field.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
    return field


def _is_blank(image: Array) -> bool:
    return not np.any(np.abs(image) > 0)


class Frames:
    """The `parts` by their flags, each (views, y, x); `reference` and `dark` may have one frame."""

    def __init__(
        self, parts: dict[str, Stack], reference: Stack | None, dark: Stack | None
    ) -> None:
        self.parts, self.reference, self.dark = parts, reference, dark
        self.first = next(iter(parts.values()))
        self.shape = self.first.shape

    def _each(self, stack: Stack | None, prepare: Callable[[Array], Array]) -> Iterator[Array]:
        """A frame for each view, of which a single one is prepared once."""
        if stack is not None and stack.shape[0] > 1:
            return map(prepare, _views(stack))
        single = np.zeros((), np.float32) if stack is None else prepare(next(_views(stack)))
        return itertools.repeat(single, self.shape[0])

    def _counts(self, stack: Stack) -> Iterator[Array]:
        """Less the dark frame."""
        return map(np.subtract, self._each(stack, np.asarray), self._each(self.dark, np.asarray))

    def _plain(self, views: Iterator[Array], measured: Measured) -> Field:
        values = _gathered(views, self.shape)
        return Field(values, measured, np.array([*map(_is_blank, values)]))

    def _intensities(self) -> Field:
        views = self._counts(self.first)
        if self.reference:
            views = _divided(views, self._counts(self.reference), UNLIT**2)
        return self._plain((np.sqrt(np.maximum(view, 0)) for view in views), "amplitude")

    def _over_reference(self, views: Iterator[Array]) -> Iterator[Array]:
        """A real reference is a phase."""
        if self.reference is None:
            return views
        empties = self._each(self.reference, lambda f: f if np.iscomplexobj(f) else _polar(f))
        return _divided(views, empties, UNLIT)

    def _phases(self) -> Field:
        ranges: dict[str, list[Array]] = {role: [] for role in self.parts}
        blank, steep = [], []

        def views() -> Iterator[Array]:
            for images in zip(*map(_views, self.parts.values()), strict=True):
                parts = dict(zip(self.parts, images, strict=True))
                for role, image in parts.items():
                    ranges[role] += [f.reduce(image, axis=None) for f in (np.fmin, np.fmax)]
                blank.append(any(map(_is_blank, images)))
                steep.append(np.mean(np.abs(np.diff(parts["phase"])) > np.pi))
                yield _polar(parts["phase"], parts.get("amplitude", 1))

        values = _gathered(self._over_reference(views()), self.shape)
        span = np.fmax.reduce(ranges["phase"]) - np.fmin.reduce(ranges["phase"])
        # Noise wraps a phase often, but never takes it beyond one cycle.
        if span > 4 * np.pi and np.mean(steep) > STEEP:
            raise InputError(
                f"{self.parts['phase'].name}: --phase: spans {span:.4g}, and often jumps by over π "
                "between pixels, so it seems to be in degrees, nanometres or grey levels; "
                "convert it to radians, or give the factor with --phase-scale"
            )
        least, most = (f.reduce(ranges.get("amplitude", [1.0])) for f in (np.fmin, np.fmax))
        if "amplitude" in self.parts and not most - least <= FLAT * span * most < most / 10:
            return Field(values, "field", np.array(blank))
        if "amplitude" in self.parts or self.reference:
            with np.errstate(invalid="ignore"):
                np.sign(values, out=values)
        return Field(values, "phase", np.array(blank))

    def _holograms(self, band: float | None) -> Field:
        """The sideband in which the sample delays the light, whichever way the fringes run."""
        carriers = (find_carrier(np.nan_to_num(view)) for view in self._counts(self.first))
        if (side := next((c for c in carriers if c is not None), None)) is None:
            raise InputError(
                f"{self.first.name}: --holograms: shows no fringes of an off-axis beam; give "
                "frames without them as --intensity"
            )
        demodulator, skew = Demodulator.for_band(band, side), 0.0
        if band and band * demodulator.step > 0.5:
            log.warning(
                "%s: the fringes are too wide for the aperture, so its finest detail is lost",
                self.first.name,
            )
        shape = demodulator.shape(self.shape[1:])
        if min(shape) < 4:
            raise InputError(f"{self.first.name}: --holograms: has too few fringes; crop it less")

        def field(hologram: Array) -> Array:
            hologram = repaired(hologram)
            if (carrier := find_carrier(hologram, side)) is None:
                return np.zeros(shape, np.complex64)
            return demodulator.field(hologram, carrier)

        views: Iterator[Array] = map(field, self._counts(self.first))
        if self.reference:
            empties: Iterator[Array] = map(field, self._counts(self.reference))
            if self.reference.shape[0] == 1:
                empties = itertools.repeat(next(empties), self.shape[0])
            views = _divided(views, empties, UNLIT)
        found = _gathered(views, (self.shape[0], *shape))
        blank = np.array([*map(_is_blank, found)])
        for number in np.flatnonzero(~blank):
            found[number], phase = levelled(found[number])
            skew += float(np.mean(phase**3))
        if skew < 0:
            np.conjugate(found, out=found)
        return Field(found, "field", blank, demodulator.step)

    def field(self, band: float | None) -> Field:
        """`band` is the highest frequency of the field, in cycles to a pixel, if that is known."""
        if "holograms" in self.parts:
            return self._holograms(band)
        if "intensity" in self.parts:
            return self._intensities()
        if "phase" in self.parts:
            return self._phases()
        return self._plain(self._over_reference(_views(self.first)), "field")


def normalise(field: Array, name: object) -> None:
    """Divide each view of images in counts by its border's level, in place."""
    border = frame(field.shape[1:])
    edges = (np.abs(view[border]) for view in field)
    levels = np.array([np.median(e[~np.isnan(e)]) if np.any(e > 0) else np.nan for e in edges])
    if np.isnan(levels).all() or 1 / 2 < (usual := np.nanmedian(levels)) < 2 or not usual:
        return
    log.warning(
        "%s: the background's amplitude is %.3g, not 1, so each image is divided by its own",
        name,
        usual,
    )
    # A view with no light stays dark, so that it can be found.
    field /= np.where(levels > UNLIT * usual, levels, usual).reshape(-1, *[1] * (field.ndim - 1))
