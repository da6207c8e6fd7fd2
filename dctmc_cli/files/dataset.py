"""Data files: Φ with its geometry and, if it was simulated, the true target."""

import hashlib
import json
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli.acquisition.antennas import checked_orientations
from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import RECEIVERS, MovingSurvey, Survey
from dctmc_cli.acquisition.transducers import MOST_PARTS, Face
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.picks import Picks
from dctmc_cli.errors import InputError
from dctmc_cli.files.cameras import get_images, put_camera
from dctmc_cli.files.gather import Fault, Gather, get_gather, put_gather
from dctmc_cli.files.hdf5 import Reader, put, put_grid, put_scale, reading, require_format, writing
from dctmc_cli.memory import check_declared_size
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.model.materials import Material
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.text import as_path
from dctmc_cli.units import metres_in

#: Receivers that move with the source are kept so in 3D if a cube would have over so many pairs.
SMALL_CUBE = 2**18
#: The factor from 3D to 2D takes each wave's path for one through the array's middle, and a face's
#: own direct wave is only roughly the model's. Either errs by up to this.
ROUGH_CORRECTION = 0.1
#: A gate, a repair or a drift leaves up to this. Several add in quadrature.
REPAIR = 0.05
_ORIENTATIONS = "source_orientations", "detector_orientations"


@dataclass(frozen=True, eq=False)
class Truth:
    """The true χ and ρ in the shape of its grid, and the contrast χ₀ that scales the errors."""

    chi: Array
    grid: Grid | None
    contrast: float
    density: Array | None = None

    def on(self, grid: Grid, hold: bool = False) -> "Truth | None":
        """Averaged over the voxels of another grid; None if the two cannot be matched.

        With `hold`, the edge values go on outwards.
        """
        own = self.grid
        if own is None or own == grid or own.ndim != grid.ndim:
            return replace(self, grid=grid) if self.chi.shape == grid.shape else None
        lattices = own.steps, np.array(own.center), grid, hold
        density = None if self.density is None else 1 + resampled(self.density - 1, *lattices)
        return Truth(resampled(self.chi, *lattices), grid, self.contrast, density)

    def error(self, chi: Array) -> float:
        """η_χ = RMS(χ − χ_true)/χ₀ over the whole grid."""
        return float(np.sqrt(np.mean(np.abs(chi.ravel() - self.chi.ravel()) ** 2)) / self.contrast)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Measurements, with what is known about them.

    Attributes:
        scattered: Φ (frequencies, detectors, sources), NaN where not measured.
        measurements: Φ with its `wavenumbers`, and a `survey` of `sources` and `detectors`.
        truth: The target's `chi`, if that is known. No solver is told.
        length_unit, wave_speed, polarization: Where they were stated.
        config: How the data were simulated or imported.
        model_grid: The grid whose voxel model made them, if one did.
        notes: What was left out when they were read or imported.
        uncalibrated: Whether Φ + G₀ is a total field with unknown gains.
        relative: `echoes` or `difference`, if no direct wave fixes the scale of Φ.
        picks: The `times` of the first arrivals and their `errors`, for a survey in the ground.
        permittivity: The background's, over the vacuum's, where that was stated.
    """

    measurements: Measurements
    truth: Truth | None = None
    length_unit: str | None = None
    wave_speed: float | None = None
    config: dict[str, Any] = field(default_factory=dict)
    source: str = "data"
    model_grid: Grid | None = None
    notes: tuple[str, ...] = ()
    uncalibrated: bool = False
    polarization: str | None = None
    gather: Gather | None = None
    relative: str | None = None
    picks: Picks | None = None
    permittivity: Material | None = None

    def __repr__(self) -> str:
        (frequencies, detectors, sources), survey = self.scattered.shape, self.measurements.survey
        counts = f"{detectors:,} pixels in {sources:,} views" if survey.imaging else ""
        counts = counts or f"{sources:,} sources, {detectors:,} detectors"
        bands = f"{frequencies} frequenc{'y' if frequencies == 1 else 'ies'}"
        return f"<Dataset: {survey.ndim}D, {counts}, {bands}{', with a truth' * bool(self.truth)}>"

    @property
    def model_error(self) -> float:
        """What the import's own approximations may leave, relatively."""
        record = self.config.get("import", {})
        rough = record.get("element_width") and record.get("calibrate") == "fit"
        if rough or record.get("spreading") == "3d":
            return ROUGH_CORRECTION
        return min(REPAIR * len(record.get("corrections", [])) ** 0.5, ROUGH_CORRECTION)

    @property
    def drift(self) -> list[str]:
        """The instrument's blocks in which the scan differs from its reference."""
        return list(self.config.get("import", {}).get("drift", []))

    @property
    def confirmed(self) -> bool:
        """Whether the direct wave bore out the positions, wavenumbers, convention and scale."""
        record = self.config.get("import", {})
        return bool(record.get("direct_wave_fits") and record.get("calibrate") != "none")

    @property
    def faults(self) -> list[Fault]:
        """What the import found wrong."""
        return [Fault(*own) for own in self.config.get("import", {}).get("faults", [])]

    @property
    def scattered(self) -> Array:
        """Φ (frequencies, detectors, sources), NaN where not measured."""
        return self.measurements.scattered

    @property
    def hertz(self) -> Array | None:
        """The frequencies, where they are known."""
        k = self.measurements.wavenumbers
        if self.permittivity:
            return self.permittivity.hertz(k, metres_in(self.length_unit))
        return self.wave_speed * k.real / (2 * np.pi) if self.wave_speed else None

    @property
    def medium_index(self) -> float | None:
        """The background's refractive index, where that is known."""
        survey = self.measurements.survey
        return survey.camera.index if isinstance(survey, CameraSurvey) else None

    @property
    def rms(self) -> float:
        return self.measurements.rms

    def digest(self) -> str:
        """SHA-256 of the measurements and their geometry, whatever file they came in."""
        data, survey = self.measurements, self.measurements.survey
        digest = hashlib.sha256(repr((data.scattered.shape, survey.plane_waves)).encode())
        gaps = np.isnan(data.scattered)
        for matrix in data.scattered:
            for block in voxel_blocks(matrix, matrix.shape[-1]):
                values = np.array(block, "<c16", order="C")
                values[np.isnan(values)] = 0
                digest.update(values.data)
        for array in (
            data.wavenumbers,
            survey.sources,
            survey.receivers.coordinates if survey.moving else survey.detectors,
        ):
            for block in voxel_blocks(array.reshape(-1, array.shape[-1]), array.shape[-1]):
                digest.update(np.ascontiguousarray(block, "<c16").data)
        digest.update(np.ascontiguousarray(gaps).data)
        if isinstance(survey, CameraSurvey):
            digest.update(
                json.dumps(astuple(survey.camera)).encode()
                + survey.rotations.astype("<f8").tobytes()
            )
        digest.update(survey.receiver_kind.removeprefix("point").encode())
        if survey.face or survey.phaseless:
            digest.update(
                json.dumps([survey.face and astuple(survey.face), survey.phaseless]).encode()
            )
        if survey.orientations:
            digest.update(np.vstack(survey.orientations).astype("<f8").tobytes())
        if self.permittivity:
            digest.update(json.dumps(self.permittivity.plain()).encode())
        if self.picks:
            digest.update(
                np.nan_to_num([self.picks.times, self.picks.errors]).astype("<f8").tobytes()
            )
        digest.update((self.relative or "").encode())
        digest.update(b"te" if self.polarization == "te" else b"")
        return digest.hexdigest()


def without_static(spectrum: Array, *fields: Array) -> tuple[Array, list[Array], list[str]]:
    """The frequencies and the fields (frequencies, …) without a 0 Hz bin, and a note if any."""
    moving = spectrum.ravel() != 0
    if moving.all() or not moving.any() or any(f.shape[:1] != moving.shape for f in fields):
        return spectrum, list(fields), []
    return spectrum.ravel()[moving], [f[moving] for f in fields], ["the 0 Hz bin: no wave"]


def checked_measurements(
    where: str,
    scattered: Array,
    wavenumbers: Array,
    sources: Array,
    detectors: Array,
    plane_waves: bool,
) -> Measurements:
    """Measurements from users' arrays, or a message. `where` goes before each array's name."""

    def refuse(name: str, message: str) -> InputError:
        return InputError(f"{where}{name}: {message}")

    spreads = detectors if detectors.ndim == 3 and len(detectors) == len(sources) else None
    detectors = detectors if spreads is None else np.concatenate(list(spreads))
    for name, points in (("sources", sources), ("detectors", detectors)):
        if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
            raise refuse(name, f"has shape {points.shape}; it must be (count, 2) or (count, 3)")
        if np.iscomplexobj(points) or not np.all(np.abs(points) < 1e30):
            raise refuse(name, "positions must be real and finite; remove the others")
    if sources.shape[1] != detectors.shape[1]:
        raise refuse("sources", "must have as many coordinates as the detectors")
    if wavenumbers.size == max(wavenumbers.shape, default=1):
        wavenumbers = wavenumbers.ravel()
    positive = (wavenumbers.real > 0) & (wavenumbers.imag >= 0) & (np.abs(wavenumbers) < 1e30)
    if wavenumbers.ndim != 1 or not positive.all():
        raise refuse("wavenumbers", "must be a list of finite, positive numbers, with Im k ≥ 0")
    detectors = detectors if spreads is None else spreads[0]
    expected = (len(wavenumbers), len(detectors), len(sources))
    if scattered.shape != expected:
        cure = "; reorder its axes" if sorted(scattered.shape) == sorted(expected) else ""
        raise refuse(
            "scattered",
            f"has shape {scattered.shape}, but (frequencies, detectors, sources) is "
            f"{expected}{cure}",
        )
    if (infinite := np.argwhere(np.isinf(scattered))).size:
        entry = tuple(infinite[0].tolist())
        raise refuse(
            "scattered", f"entry {entry} is infinite; write NaN where nothing was measured"
        )
    if np.isnan(scattered).all():
        raise refuse("scattered", "is all NaN, so nothing was measured")
    sources = sources.astype(float)
    if plane_waves and not np.allclose(np.linalg.norm(sources, axis=1), 1, atol=1e-3):
        raise refuse("sources", "plane waves need directions of length 1; normalise them")
    wavenumbers = (
        wavenumbers.astype(complex) if wavenumbers.imag.any() else wavenumbers.real.astype(float)
    )
    survey = Survey(sources, detectors.astype(float), plane_waves)
    if spreads is not None:
        survey = MovingSurvey(sources, survey.detectors, plane_waves, spreads=spreads.astype(float))
    data = Measurements(survey, wavenumbers, scattered.astype(complex, copy=False))
    if spreads is None:
        return data
    # A cube serves every method, so it is made wherever that costs little.
    places = len(distinct(survey.receivers.coordinates)[0])
    if survey.ndim == 3 and places * len(sources) > max(SMALL_CUBE, 3 * scattered[0].size):
        return data
    check_declared_size(f"{where}Φ of {places} receivers", len(scattered) * places * len(sources))
    return data.as_cube()


def put_dataset(file: h5py.File, dataset: Dataset) -> list[h5py.Dataset]:
    """Store /data and /truth, and return the dimension scales of Φ."""
    data, survey, unit = dataset.measurements, dataset.measurements.survey, dataset.length_unit
    group = file.create_group("data")
    group.attrs["source_kind"] = "plane-wave" if survey.plane_waves else "point"
    group.attrs["receiver_kind"] = survey.receiver_kind
    if isinstance(survey, CameraSurvey):
        put_camera(group, survey)
    if survey.face or survey.measured != "field":
        require_format(group, 2)
        group.attrs.update(
            {"measured": survey.measured} | (asdict(survey.face) if survey.face else {})
        )
    if dataset.gather:
        put_gather(group, dataset.gather)
    for key in ("length_unit", "wave_speed", "polarization", "relative"):
        if getattr(dataset, key) is not None:
            group.attrs[key] = getattr(dataset, key)
    if dataset.relative or dataset.picks or dataset.permittivity or survey.orientations:
        require_format(group, 3)
    if dataset.uncalibrated:
        group.attrs["uncalibrated"] = 1
    if dataset.notes:
        group.attrs["left_out"] = json.dumps(dataset.notes)
    scales = [
        put_scale(group, "wavenumbers", data.wavenumbers, unit and f"rad/{unit}"),
        put_scale(group, "detector", np.arange(len(survey.detectors))),
        put_scale(group, "source", np.arange(len(survey.sources))),
    ]
    axis = put_scale(group, "axis", np.arange(survey.ndim))
    field_unit = "1" if survey.plane_waves else unit and f"{unit}-{survey.ndim}"
    put(group, "scattered", data.scattered, scales, field_unit, "scattered field")
    if dataset.permittivity:
        group.attrs["permittivity"] = json.dumps(dataset.permittivity.plain())
    for name, along, scale in zip(
        _ORIENTATIONS, survey.orientations or (), scales[:0:-1], strict=False
    ):
        put(group, name, along, [scale, axis], "1")
    if dataset.picks:
        put(group, "picks", dataset.picks.times, scales[1:], "s", "time of the first arrival")
        put(group, "pick_errors", dataset.picks.errors, scales[1:], "s", "its standard deviation")
    if isinstance(survey, MovingSurvey):
        require_format(group, 2)
        put(group, "detectors", survey.spreads, [scales[2], scales[1], axis], unit)
    else:
        put(group, "detectors", survey.detectors, [scales[1], axis], unit)
    put(group, "sources", survey.sources, [scales[2], axis], "1" if survey.plane_waves else unit)
    file.attrs["data_digest"] = dataset.digest()
    if "noise" in dataset.config:
        file.attrs["seed"] = dataset.config["noise"]["seed"]
    if (truth := dataset.truth) is not None:
        group.attrs["on_truth_grid"] = int(
            truth.grid is not None and truth.grid == dataset.model_grid
        )
        group = file.create_group("truth")
        group.attrs["contrast"] = truth.contrast
        axes = put_grid(group, truth.grid, unit) if truth.grid else []
        put(group, "chi", truth.chi, axes, "1", "true susceptibility")
        if truth.density is not None:
            put(group, "density", truth.density, axes, "1", "true relative density")
    return scales


def _orientations(reader: Reader, survey: Survey) -> tuple[Array, Array] | None:
    if not reader.has(f"data/{_ORIENTATIONS[0]}"):
        return None
    sources, detectors = (reader.array(f"data/{name}") for name in _ORIENTATIONS)
    try:
        checked_orientations(sources, survey.sources, survey.plane_waves)
        checked_orientations(detectors, survey.detectors, False)
    except ValueError as error:
        raise reader.error(f"data/{_ORIENTATIONS[0]}", str(error)) from None
    return np.broadcast_to(sources, survey.sources.shape), np.broadcast_to(
        detectors, survey.detectors.shape
    )


def _picks(reader: Reader, dataset: Dataset) -> Picks | None:
    if not reader.has("data/picks"):
        return None
    times, errors = reader.array("data/picks"), reader.array("data/pick_errors")
    if not (dataset.wave_speed and times.shape == errors.shape == dataset.scattered.shape[1:]):
        raise reader.error("data/picks", "must be (detectors, sources), and needs a wave_speed")
    if not np.all(errors[np.isfinite(times)] > 0):
        raise reader.error("data/pick_errors", "must be positive wherever there is a pick")
    return Picks(times, errors)


def get_dataset(reader: Reader, config: dict[str, Any]) -> Dataset:
    if not reader.has("data/scattered"):
        raise InputError(
            f"{reader.path}: is not a dctmc file, as it has no /data/scattered; make one with "
            "`dctmc simulate` or `dctmc import`"
        )
    kind = reader.attribute("source_kind", "point", of="data")
    if kind not in ("point", "plane-wave"):
        raise reader.error("data", f"source_kind is {kind!r}; it must be point or plane-wave")
    scattered, wavenumbers, sources, detectors = (
        reader.array(f"data/{name}")
        for name in ("scattered", "wavenumbers", "sources", "detectors")
    )
    wavenumbers, (scattered,), notes = without_static(wavenumbers, scattered)
    notes = [*map(str, json.loads(reader.attribute("left_out", "[]", of="data"))), *notes]
    receiver = reader.attribute("receiver_kind", "point", of="data")
    if receiver == "camera":
        measurements = get_images(reader, scattered, wavenumbers, sources)
    elif receiver in RECEIVERS:
        given = scattered, wavenumbers, sources, detectors, kind == "plane-wave"
        measurements = checked_measurements(f"{reader.path}: /data/", *given)
        width, facing, parts = (reader.attribute(own.name, of="data") for own in fields(Face))
        survey = replace(
            measurements.survey,
            receiver_kind=receiver,
            face=width and Face(float(width), tuple(facing), int(np.clip(parts, 1, MOST_PARTS))),
            phaseless=reader.attribute("measured", of="data") == "amplitude",
            orientations=_orientations(reader, measurements.survey),
        )
        measurements = replace(measurements, survey=survey)
    else:
        raise reader.error(
            "data", f"receiver_kind is {receiver!r}; it must be camera or {' or '.join(RECEIVERS)}"
        )
    truth = None
    if reader.has("truth/chi"):
        chi = reader.array("truth/chi")
        if not np.isfinite(chi).all():
            raise reader.error("truth/chi", "holds NaN or infinity; mend it, or leave it out")
        contrast = abs(reader.attribute("contrast", of="truth") or np.abs(chi).max() or 1)
        density = reader.optional("truth/density")
        if density is not None and density.shape != chi.shape:
            raise reader.error("truth/density", "must have the shape of /truth/chi")
        truth = Truth(chi, reader.grid("truth", chi.shape), float(contrast), density)
    unit, speed = (reader.attribute(key, of="data") for key in ("length_unit", "wave_speed"))
    dataset = Dataset(
        measurements, truth, unit, speed, config, str(reader.path), notes=tuple(notes)
    )
    polarization = str(reader.attribute("polarization", "", of="data")).lower() or None
    if polarization not in (None, "tm", "te"):
        raise reader.error("data", f"polarization is {polarization!r}; it must be tm or te")
    uncalibrated = bool(reader.attribute("uncalibrated", of="data"))
    if (relative := reader.attribute("relative", of="data")) not in (None, "echoes", "difference"):
        raise reader.error("data", f"relative is {relative!r}; it must be echoes or difference")
    dataset = replace(
        dataset,
        uncalibrated=uncalibrated,
        polarization=polarization,
        gather=get_gather(reader),
        relative=relative,
        permittivity=(stated := reader.attribute("permittivity", of="data"))
        and Material.of(json.loads(stated)),
        picks=_picks(reader, dataset),
    )
    # What a file says of its origin holds only while nobody has edited its numbers.
    if (
        reader.attribute("on_truth_grid", of="data")
        and truth
        and reader.attribute("data_digest") == dataset.digest()
    ):
        return replace(dataset, model_grid=truth.grid)
    return dataset


def store_data(path: Path, dataset: Dataset) -> None:
    """Write a data file to a path that the caller has claimed."""
    with writing(path, "data", dataset.config) as file:
        put_dataset(file, dataset)


def read_data(path: str | Path) -> Dataset:
    """Read a data file, or the copy of the data in a result file.

    Raises:
        InputError: If it is missing, damaged, or of a later format.
    """
    with reading(as_path("path", path)) as reader:
        return get_dataset(reader, reader.data_config())
