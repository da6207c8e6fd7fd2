"""A microscope's scan: an image for each view, with its angle and its light."""

import logging
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from dctmc_cli.acquisition.camera import Camera, Measured, checked_light, rotations_about
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.unwrapping import frame
from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.formats.lists import read_list
from dctmc_cli.importing.formats.stacks import is_series, is_tiff, read_series, read_tiffs
from dctmc_cli.importing.raw import ImportOptions, agreed
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS

log = logging.getLogger(__name__)

#: The flags that give images, and the others that only images have.
KINDS = "images", "phase", "amplitude", "intensity"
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
)
_SHARED = "names", "length_unit", "time_convention", "encoding", "screening"
#: A pixel is between so many wavelengths wide; and with no unit, such a wavelength is in metres.
USUAL_PIXELS, LIGHT = (0.01, 30.0), (1e-8, 1e-4)
#: A phase is not in radians if over this share of its steps from pixel to pixel exceed half a
#: cycle.
STEEP = 0.01
#: An amplitude whose range is under this share of the phase's was never measured.
FLAT = 0.005


def wants_images(path: Path, options: ImportOptions) -> bool:
    flagged = any(key in options.names or getattr(options, key, None) for key in KINDS + OPTICS)
    return flagged or is_tiff(path) or is_series(path)


class _Scan:
    def __init__(self, path: Path, options: ImportOptions, held: dict[str, Array]) -> None:
        self.held = held
        self.path, self.options, self.notes = path, options, list[str]()
        self.stated: dict[str, float] = {}

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def array(self, role: str, widths: tuple[int, ...] = (), views: int = 0) -> Array:
        """What a flag names: a variable of the scan's file, or else a file of its own."""
        if role in self.held:
            return self.held[role]
        name, cure = self.options.names[role], f"give --{role} a variable, or a file"
        own = ArrayFile(self.path) if self.path.is_file() and array_format(self.path) else None
        if own and (name in own.names or not Path(name).exists()):
            return own.read(name, cure)
        if is_tiff(path := Path(name)):
            return read_tiffs(path)
        if array_format(path):
            file = ArrayFile(path)
            return file.read(file.names[0] if len(file.names) == 1 else role, "save it alone")
        if not widths:
            raise InputError(
                f"{path}: --{role}: is not a TIFF, .npy, .npz, .mat or HDF5 file; save it as one"
            )
        return read_list(path, self.options.encoding, widths, views)

    def _parts(self) -> dict[str, Array]:
        parts = {role: self.array(role) for role in KINDS if role in self.options.names}
        if not parts and is_series(self.path):
            series = read_series(self.path)
            parts, self.stated = (
                {"phase": series.phase, "amplitude": series.amplitude},
                series.stated,
            )
        elif not parts and is_tiff(self.path) and np.iscomplexobj(stack := read_tiffs(self.path)):
            parts = {"images": stack}
        if set(parts) not in ({"images"}, {"phase"}, {"phase", "amplitude"}, {"intensity"}):
            like = f", as in --phase {self.path}" if is_tiff(self.path) else ""
            raise self.error(
                "say what the images are: --images, --intensity, or --phase with or without "
                f"--amplitude{like}"
            )
        for role, values in parts.items():
            if (
                values.ndim not in (2, 3)
                or not values.size
                or values.shape != next(iter(parts.values())).shape
            ):
                raise self.error(
                    f"--{role}: has shape {values.shape}; each part must be (view, y, x) alike, "
                    "or (view, x) in 2D"
                )
            if np.iscomplexobj(values) != (role == "images"):
                cure = (
                    "real, so give it as --phase or --intensity"
                    if role == "images"
                    else "complex, so give it as --images"
                )
                raise self.error(f"--{role}: is {cure}")
            if np.isinf(values).any():
                raise self.error(f"--{role}: holds infinity; write NaN where nothing was measured")
        return parts

    def _check_radians(self, phase: Array) -> None:
        some = phase[:: len(phase) // 8 + 1].astype(np.float32)
        steep = np.mean(np.abs(np.diff(some, axis=-1)) > np.pi)
        # Noise wraps a phase often, but never takes it beyond one cycle.
        if np.ptp(np.nan_to_num(some)) > 4 * np.pi and steep > STEEP:
            raise self.error(
                f"--phase: spans {np.ptp(np.nan_to_num(phase)):.4g}, and often jumps by over π "
                "between pixels, so it seems to be in degrees, nanometres or grey levels; "
                "convert it to radians"
            )

    def total(self) -> tuple[Array, Measured]:
        """total/incident (views, y, x), and the part of it that was measured."""
        parts = self._parts()
        measured: Measured = "field"
        if "intensity" in parts:
            field, measured = (
                np.sqrt(np.maximum(parts["intensity"], 0, dtype=np.float32)),
                "amplitude",
            )
        elif "phase" in parts:
            self._check_radians(phase := parts["phase"])
            size, field = parts.get("amplitude"), np.exp(1j * phase.astype(np.float32))
            if (
                size is None
                or np.ptp(size)
                <= FLAT * np.ptp(phase) * np.abs(size).max()
                < np.abs(size).max() / 10
            ):
                measured = "phase"
            else:
                field *= size
        else:
            field = parts["images"]
        field = field.astype(np.complex64, copy=False)
        field = field[:, 0] if field.ndim == 3 and field.shape[1] == 1 else field
        if min(field.shape[1:]) < 4:
            raise self.error(
                f"the images have shape {field.shape}, which is too few pixels; the view comes "
                "first"
            )
        return self._normalised(field, parts), measured

    def _normalised(self, field: Array, parts: dict[str, Array]) -> Array:
        blank = ~np.all(
            [np.any(np.abs(p.reshape(len(p), -1)) > 0, axis=1) for p in parts.values()], axis=0
        )
        if blank.all():
            raise self.error("every image is blank; check the names")
        if blank.any() and self.options.screening:
            self.notes.append(
                f"view(s) {', '.join(map(str, np.flatnonzero(blank)))} (counting from 0): blank"
            )
            field[blank] = np.nan
        levels = np.median(np.abs(np.nan_to_num(field[:, frame(field.shape[1:])], nan=1)), axis=1)
        if not 1 / 2 < (level := np.median(levels)) < 2:
            log.warning(
                "%s: the background's amplitude is %.3g, not 1, so each image is divided by its "
                "own",
                self.path,
                level,
            )
            field /= np.where(levels > 0, levels, 1).reshape(-1, *[1] * (field.ndim - 1))
        return field.conj() if self.options.time_convention == "plus" else field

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
                "the view must be the images' first axis"
                if len(values) in shape[1:]
                else "give one for each"
            )
            raise self.error(
                f"--{role}: has {len(values)} entries, but there are {shape[0]} images; {cure}"
            )
        return np.resize(values.astype(float), (shape[0], values.shape[1]))

    def rotations(self, shape: tuple[int, ...]) -> Array:
        options, angles = self.options, np.zeros(shape[0])
        if "angles" in options.names:
            angles = self._for_each("angles", (1,), shape)[:, 0]
        span, step = (
            np.ptp(angles),
            np.median(np.abs(np.diff(np.sort(angles)))) if len(angles) > 1 else 0,
        )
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
        return rotations_about(
            axis, np.radians(angles) if options.angle_unit == "deg" else angles, len(shape)
        )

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
        try:
            return checked_light(light, camera)
        except ValueError as error:
            raise self.error(f"--illumination: {error}") from None

    def value(self, key: str, unit: float = 1.0) -> float | None:
        given, stated = getattr(self.options, key), self.stated.get(key)
        given = None if given is None else given * unit
        same = (
            given is not None and stated is not None and math.isclose(given, stated, rel_tol=1e-3)
        )
        return agreed(self.path, f"--{key.replace('_', '-')}", None if same else given, stated)


def import_images(
    path: Path, options: ImportOptions, held: dict[str, Array] | None = None
) -> Dataset:
    """`held` has the arrays that are in memory already, by their flags."""
    scan, record = _Scan(path, options, held or {}), {k: v for k, v in asdict(options).items() if v}
    given = [key for key in record if getattr(options, key) != getattr(ImportOptions(), key)]
    for key in sorted({*given, *options.names} - {*KINDS, *OPTICS, *_SHARED}):
        raise scan.error(f"--{key.replace('_', '-')}: does not apply to images; drop it")
    field, measured = scan.total()
    unit = LENGTH_UNITS[options.length_unit or "m"]
    wavelength, pitch, index = (
        scan.value(*own)
        for own in (("wavelength", unit), ("pixel_size", unit), ("medium_index", 1))
    )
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
    camera = Camera(
        field.shape[:0:-1],
        pitch,
        index,
        scan.value("aperture"),
        unit * (options.focus or 0.0),
        measured,
    )
    survey = camera.survey(scan.light(field.shape, camera), scan.rotations(field.shape))
    if len(field) > 1 and not (survey.turns or np.ptp(survey.illumination, axis=0).any()):
        raise scan.error(
            f"all {len(field)} images would be one view; add --angles or --illumination"
        )
    finest = wavelength / (2 * index * (camera.sine + np.abs(survey.illumination[:, :-1]).max()))
    if camera.aperture and pitch > 1.01 * finest:
        log.warning(
            "%s: the pixels are too coarse for the aperture, which takes --pixel-size %.3g or "
            "less; fine detail is aliased",
            path,
            finest / unit,
        )
    if camera.aperture and camera.aperture > index:
        log.warning("%s: --aperture is over --medium-index, so all that propagates is passed", path)
    for note in scan.notes:
        log.warning("%s: left out %s", path, note)
    field -= 1
    data = Measurements(
        survey, np.array([2 * np.pi * index / wavelength]), field.reshape(len(field), -1).T[None]
    )
    metres = options.length_unit or scan.stated or LIGHT[0] < wavelength < LIGHT[1]
    kind = (
        "arrays"
        if held
        else "qpimage"
        if scan.stated
        else "tiff"
        if is_tiff(path)
        else array_format(path)
    )
    record |= {"file": path.name, "format": kind}
    return Dataset(
        data,
        None,
        "m" if metres else None,
        None,
        {"import": record},
        str(path),
        notes=tuple(scan.notes),
    )
