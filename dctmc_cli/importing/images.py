"""A microscope's scan: an image for each view, with its angle and its light."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.acquisition.camera import Camera, CameraSurvey, checked_light, rotations_about
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.sideband import is_conjugate
from dctmc_cli.diagnosis.sideband import sideband_advice
from dctmc_cli.errors import InputError, blaming
from dctmc_cli.files.arrays import ArrayFile, array_format, read_alone
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.formats.stacks import (
    Stack,
    is_series,
    is_tiff,
    open_tiffs,
    read_series,
    read_tiffs,
)
from dctmc_cli.importing.formats.views import read_views
from dctmc_cli.importing.frames import Frames, arranged, check_linear, in_radians, normalise
from dctmc_cli.importing.raw import ImportOptions, agreed
from dctmc_cli.instrument.misreadings import reversal
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS

log = logging.getLogger(__name__)

#: The flags that give images, and the others that only images have.
KINDS = "images", "phase", "amplitude", "intensity", "holograms"
OPTICS = (
    "illumination",
    "angles",
    "angle_unit",
    "rotation_axis",
    "wavelength",
    "medium_index",
    "pixel_size",
    "aperture",
    "focus",
    "dark",
    "phase_scale",
    "scan",
)
_SHARED = "names", "length_unit", "time_convention", "encoding", "screening", "axes", "reference"
#: Pixel/wavelength must lie within USUAL_PIXELS. A bare wavelength within LIGHT is in metres.
USUAL_PIXELS, LIGHT = (0.01, 30.0), (1e-8, 1e-4)
#: A pixel of more wavelengths than this is likely to be the sensor's, before the magnification.
WIDE_PIXEL = 4.0
#: A flag contradicts the file if |given − stated| > ALIKE·|stated|.
ALIKE = 1e-3


def wants_images(path: Path, options: ImportOptions) -> bool:
    # A probe's plane waves have angles too.
    keys = {*KINDS, *OPTICS} - ({"angle_unit"} if options.plane_waves else set())
    flagged = any(key in options.names or getattr(options, key, None) for key in keys)
    flagged |= options.scan is not None
    return flagged or is_tiff(path) or is_series(path)


def _lines(stack: Stack) -> Stack:
    """Images of one row are a sinogram's lines."""
    return replace(stack, shape=stack.shape[::2]) if stack.shape[1:-1] == (1,) else stack


class _Scan:
    def __init__(self, path: Path, options: ImportOptions, held: dict[str, Array]) -> None:
        self.held, self.path, self.options = held, path, options
        self.names = options.names | ({"reference": options.reference} if options.reference else {})
        named = any(role in self.names for role in KINDS)
        self.series = read_series(path) if not named and is_series(path) else None
        self.stated = self.series.stated if self.series else {}

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def _source(self, role: str) -> Array | Path:
        """What a flag names: a variable of the scan's file, or else a file of its own.

        A TIFF or a text file is left to be read.
        """
        if role in self.held:
            return self.held[role]
        name, cure = self.names[role], f"give --{role} a variable, or a file"
        own = ArrayFile(self.path) if self.path.is_file() and array_format(self.path) else None
        if own and (name in own.names or not Path(name).exists()):
            return own.read(name, cure)
        if is_tiff(path := Path(name)) or not array_format(path):
            return path
        return read_alone(path, role)

    def array(self, role: str, widths: tuple[int, ...], views: int) -> Array:
        source = self._source(role)
        if not isinstance(source, Path):
            return source
        if is_tiff(source):
            return read_tiffs(source)
        values, self.options = read_views(source, role, widths, views, self.options)
        return values

    def _stack(self, role: str) -> Stack:
        source = self._source(role)
        if not isinstance(source, Path):
            return Stack.of(f"{self.path}", np.atleast_2d(source))
        if not is_tiff(source):
            raise InputError(
                f"{source}: --{role}: is not a TIFF, .npy, .npz, .mat or HDF5 file; save it as one"
            )
        return open_tiffs(source, self.options.axes is not None)

    def _parts(self) -> dict[str, Stack]:
        parts = {role: self._stack(role) for role in KINDS if role in self.names}
        if self.series:
            parts = {"phase": self.series.phase, "amplitude": self.series.amplitude}
        elif not parts and is_tiff(self.path):
            stack = open_tiffs(self.path, self.options.axes is not None)
            parts = {"images": stack} if stack.dtype.kind == "c" else {}
        if set(parts) not in ({"phase", "amplitude"}, *({role} for role in KINDS)) or set(
            parts
        ) == {"amplitude"}:
            like = f", as in --phase {self.path}" if is_tiff(self.path) else ""
            raise self.error(
                "say what the images are: --images, --intensity, --holograms, or --phase with or "
                f"without --amplitude{like}"
            )
        for role, stack in parts.items():
            # A hologram is never a line, so a matrix is a single frame.
            alone = "yx" if role == "holograms" and len(stack.shape) == 2 else None
            stack = parts[role] = _lines(
                arranged(stack, self.options.axes or alone, self.options.scan)
            )
            first, ndims = next(iter(parts.values())), (3,) if role == "holograms" else (2, 3)
            if len(stack.shape) not in ndims or 0 in stack.shape or stack.shape != first.shape:
                raise self.error(
                    f"--{role}: has shape {stack.shape}; each part must be (view, y, x) alike, "
                    "or (view, x) in 2D, unless --axes says otherwise"
                )
            if min(stack.shape[1:]) < 4:
                raise self.error(
                    f"the images have shape {stack.shape}, which is too few pixels; the view "
                    "comes first, unless --axes says otherwise"
                )
            if (stack.dtype.kind == "c") != (role == "images"):
                real = "real, so give it as --phase or --intensity"
                cure = real if role == "images" else "complex, so give it as --images"
                raise self.error(f"--{role}: is {cure}")
        return parts

    def _beside(self, role: str, shape: tuple[int, ...]) -> Stack | None:
        """The reference or the dark frames, for images of that `shape`."""
        if role not in self.names:
            return None
        stack, axes = self._stack(role), self.options.axes or "vyx"[-len(shape) :]
        given = stack.shape
        if len(shape) == 3 and given[:-2] in ((), (1,)):
            axes = "".join(axis for axis in axes if axis in "yx")
            stack = arranged(replace(stack, shape=given[-2:]), axes, None)
        elif self.options.axes and given != (1, shape[-1]):
            axes = axes if len(axes) == len(given) else axes.replace("n", "")
            stack = arranged(stack, axes, self.options.scan if "n" in axes else None)
        stack = _lines(stack)
        if stack.shape[1:] != shape[1:] or stack.shape[0] not in (1, shape[0]):
            raise self.error(
                f"--{role}: has shape {given}; give one frame of {shape[1:]}, or one for each of "
                f"the {shape[0]} views"
            )
        return stack

    def frames(self) -> Frames:
        parts, scale = self._parts(), self.options.phase_scale
        shape = next(iter(parts.values())).shape
        reference, dark = (self._beside(role, shape) for role in ("reference", "dark"))
        counts = bool(parts.keys() & {"intensity", "holograms"})
        if dark and (not counts or dark.dtype.kind == "c"):
            raise self.error("--dark: is real counts, for --intensity or --holograms; drop it")
        if scale is not None and "phase" not in parts:
            raise self.error("--phase-scale: is for --phase; drop it")
        if reference and "phase" not in parts and (reference.dtype.kind == "c") == counts:
            raise self.error(
                f"--reference: must be {'real' if counts else 'complex'}, as the images are"
            )
        for stack in filter(None, (*parts.values(), reference, dark)):
            check_linear(stack)
        if "phase" in parts:
            parts["phase"] = in_radians(parts["phase"], scale)
            if reference and reference.dtype.kind != "c":
                reference = in_radians(reference, scale)
        return Frames(parts, reference, dark)

    def preferred(self, flag: str, given: Any, stated: Any) -> Any:
        """The flag's value or else the file's. A file can be wrong, so a flag may overrule it."""
        if given is None or stated is None:
            return stated if given is None else given
        if np.abs(given - stated).max() > ALIKE * np.abs(stated).max():
            values = f"{stated:.4g} m, not {given:.4g} m" if np.ndim(given) == 0 else "other values"
            log.warning("%s: the file states %s; %s is used", self.path, values, flag)
        return given

    def pitch(self, stack: Stack, unit: float, in_metres: bool) -> float | None:
        given = self.value("pixel_size", unit)
        if stack.pixel is None:
            return given
        width, height = stack.pixel
        if len(stack.shape) == 3 and abs(width - height) > ALIKE * width:
            problem = f"{stack.name}: its pixels are {width:.4g} by {height:.4g} m, not square"
            if given is None:
                raise InputError(f"{problem}; resample them, or overrule that with --pixel-size")
            log.warning("%s; --pixel-size is used for both sides", problem)
        return given if given and not in_metres else self.preferred("--pixel-size", given, width)

    def _for_each(self, role: str, widths: tuple[int, ...], shape: tuple[int, ...]) -> Array:
        values = np.atleast_2d(self.array(role, widths, shape[0]))
        if values.shape[1] not in widths or (
            values.shape[1] == shape[0] != len(values) and len(values) in widths and widths == (1,)
        ):
            values = values.T
        if (
            values.ndim != 2
            or values.shape[1] not in widths
            or np.iscomplexobj(values)
            or not np.isfinite(values).all()
        ):
            raise self.error(
                f"--{role}: must be {' or '.join(map(str, widths))} finite, real number(s) for "
                "each view"
            )
        if len(values) != shape[0] and not (role == "illumination" and len(values) == 1):
            cure = (
                "the view must be the images' first axis, unless --axes says otherwise"
                if len(values) in shape[1:]
                else "give one for each"
            )
            raise self.error(
                f"--{role}: has {len(values)} entries, but there are {shape[0]} images; {cure}"
            )
        return np.resize(values.astype(float), (shape[0], values.shape[1]))

    def rotations(self, shape: tuple[int, ...]) -> Array:
        angles = np.zeros(shape[0])
        if "angles" in self.options.names:
            angles = self._for_each("angles", (1,), shape)[:, 0]
        # The table of angles may have settled their unit.
        options = self.options
        span = np.ptp(angles)
        step = np.median(np.abs(np.diff(np.sort(angles)))) if len(angles) > 1 else 0
        if options.angle_unit is None and span > 6 * np.pi and step > 0.15:
            raise self.error(
                f"--angles: they span {span:.4g}, as if in degrees; give --angle-unit deg, or "
                "--angle-unit rad"
            )
        if options.angle_unit == "deg" and 0 < span <= 4 * np.pi:
            log.warning(
                "%s: the angles span only %.3g°; if they are radians, drop --angle-unit",
                self.path,
                span,
            )
        axis = np.array(options.rotation_axis or (0, 1, 0), float)
        if len(shape) == 2 and axis[::2].any():
            raise self.error("--rotation-axis: a sinogram of lines turns about 0,1,0 or 0,-1,0")
        given = np.radians(angles) if options.angle_unit == "deg" else angles
        if self.series and (stated := self.series.angles) is not None:
            given = self.preferred("--angles", given if "angles" in self.names else None, stated)
        return rotations_about(axis, given, len(shape))

    def light(self, shape: tuple[int, ...], camera: Camera) -> Array:
        ndim = len(shape)
        if "illumination" not in self.options.names:
            return np.tile(np.eye(ndim)[-1], (shape[0], 1))
        light = self._for_each("illumination", (3,) if ndim == 3 else (2, 3), shape)
        light = light if light.shape[1] == ndim else light[:, ::2]
        if not np.allclose(np.linalg.norm(light, axis=1), 1, atol=0.02):
            raise self.error(
                "--illumination: must be unit vectors (x, y, z), of the light in the medium"
            )
        with blaming(f"{self.path}: --illumination"):
            return checked_light(light, camera)

    def value(self, key: str, unit: float = 1.0) -> float | None:
        given, stated = getattr(self.options, key), self.stated.get(key)
        given = None if given is None else given * unit
        same = (
            given is not None and stated is not None and math.isclose(given, stated, rel_tol=ALIKE)
        )
        return agreed(self.path, f"--{key.replace('_', '-')}", None if same else given, stated)


def _sideband(path: Path, survey: CameraSurvey, k: float, field: Array) -> str:
    """What the data say of a sample whose holograms gave that `field`, in which it delays the
    light: that it is denser than its medium, rarer, or undecided."""
    chosen = {None: "undecided", True: "rarer", False: "denser"}[is_conjugate(survey, k, field)]
    if chosen != "denser":
        sides = ("under", "over") if chosen == "rarer" else ("over", "under")
        taken, other = (f"{side} {survey.camera.index:.4g}" for side in sides)
        log.warning("%s: %s", path, sideband_advice(chosen, taken, other, reversal(survey)))
    return chosen


def import_images(
    path: Path, options: ImportOptions, held: dict[str, Array] | None = None
) -> Dataset:
    """`held` has the arrays that are in memory already, by their flags."""
    scan, record = _Scan(path, options, held or {}), options.record()
    given = [key for key in record if getattr(options, key) != getattr(ImportOptions(), key)]
    for key in sorted({*given, *options.names} - {*KINDS, *OPTICS, *_SHARED, "decimal"}):
        raise scan.error(f"--{key.replace('_', '-')}: does not apply to images; drop it")
    frames, unit = scan.frames(), LENGTH_UNITS[options.length_unit or "m"]
    wavelength, index = scan.value("wavelength", unit), scan.value("medium_index")
    metres = bool(options.length_unit or scan.stated or LIGHT[0] < (wavelength or 0) < LIGHT[1])
    pitch = scan.pitch(frames.first, unit, metres)
    if not (wavelength and pitch and index):
        flags = {"--wavelength": wavelength, "--pixel-size": pitch, "--medium-index": index}
        raise scan.error(
            f"does not state its optics; add {' and '.join(f for f, v in flags.items() if not v)}"
        )
    if not USUAL_PIXELS[0] < pitch / wavelength < USUAL_PIXELS[1]:
        raise scan.error(
            f"a pixel would be {pitch / wavelength:.3g} wavelengths wide; give --pixel-size in "
            "the sample's space, and in the unit of --wavelength"
        )
    if pitch / wavelength > WIDE_PIXEL:
        log.warning(
            "%s: a pixel is %.3g wavelengths wide; if that is the sensor's, divide it by the "
            "magnification and give --pixel-size",
            path,
            pitch / wavelength,
        )
    focus = None if options.focus is None else unit * options.focus
    focus = scan.preferred("--focus", focus, scan.stated.get("focus")) or 0.0
    camera = Camera(frames.shape[:0:-1], pitch, index, scan.value("aperture"), focus)
    light, rotations = scan.light(frames.shape, camera), scan.rotations(frames.shape)
    band = index * (camera.sine + np.abs(light[:, :-1]).max()) * pitch / wavelength
    found = frames.field(band if camera.aperture else None)
    field, notes, pitch = found.values, [], pitch * found.step
    if found.blank.all():
        raise scan.error("every image is blank; check the names")
    if found.blank.any() and options.screening:
        listed = ", ".join(map(str, np.flatnonzero(found.blank)))
        notes.append(f"view(s) {listed} (counting from 0): blank")
        log.warning("%s: left out %s", path, notes[0])
        field[found.blank] = np.nan
    normalise(field, path)
    camera = replace(camera, shape=field.shape[:0:-1], pitch=pitch, measured=found.measured)
    survey = camera.survey(light, rotations)
    if len(field) > 1 and not (survey.turns or np.ptp(survey.illumination, axis=0).any()):
        raise scan.error(
            f"all {len(field)} images would be one view; add --angles or --illumination"
        )
    k = 2 * np.pi * index / wavelength
    if "holograms" in frames.parts and options.time_convention is None:
        record["sideband"] = _sideband(path, survey, k, field)
    if options.time_convention == "plus" or record.get("sideband") == "rarer":
        np.conjugate(field, out=field)
    finest = wavelength / (2 * index * (camera.sine + np.abs(survey.illumination[:, :-1]).max()))
    if camera.aperture and found.step == 1 and pitch > 1.01 * finest:
        log.warning(
            "%s: the pixels are too coarse for the aperture, which takes --pixel-size %.3g or "
            "less; fine detail is aliased",
            path,
            finest / unit,
        )
    if camera.aperture and camera.aperture > index:
        log.warning("%s: --aperture is over --medium-index, so all that propagates is passed", path)
    field -= 1
    data = Measurements(survey, np.array([k]), field.reshape(len(field), -1).T[None])
    kind = "arrays" if held else "qpimage" if scan.series else "tiff" if is_tiff(path) else None
    record |= {"file": path.name, "format": kind or array_format(path)}
    length_unit = "m" if metres else None
    return Dataset(data, None, length_unit, None, {"import": record}, str(path), notes=tuple(notes))
