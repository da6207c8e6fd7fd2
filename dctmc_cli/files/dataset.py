"""A data set: Φ with its geometry and, if it was simulated, the true target."""

import hashlib
import json
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.acquisition.survey import MovingSurvey, Survey
from dctmc_cli.data.echoes import Record
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.photons import with_usual_errors
from dctmc_cli.data.picks import Picks
from dctmc_cli.errors import InputError
from dctmc_cli.files.gather import Fault, Gather
from dctmc_cli.files.speeds import phase_speeds
from dctmc_cli.memory import check_declared_size
from dctmc_cli.model.background import Background, highest
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.model.materials import Dispersion, Material
from dctmc_cli.model.resampling import resampled
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.units import metres_in

#: In 3D, receivers that move with the source stay so if a cube would have over SMALL_CUBE pairs.
SMALL_CUBE = 2**18
#: The factor from 3D to 2D takes each wave's path for one through the array's middle, and a face's
#: own direct wave is only roughly the model's. Either errs by up to this.
ROUGH_CORRECTION = 0.1
#: A gate, a repair or a drift leaves up to this. Several add in quadrature.
REPAIR = 0.05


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
        measurements: Φ with its `wavenumbers`, a `survey` of `sources` and `detectors`, and the
            `errors` of its entries if those were stated.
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
        counts = f"{sources:,} sources, {detectors:,} detectors"
        if isinstance(survey, CameraSurvey):
            counts = f"{detectors:,} pixels in {sources:,} views"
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
    def sideband(self) -> str | None:
        """For holograms whose sideband was not stated: `denser` or `rarer`, as the sample is in the
        one that the data chose, or `undecided`."""
        return self.config.get("import", {}).get("sideband")

    @property
    def envelope_speed(self) -> float | None:
        """The group speed across the band, where the frequencies are known."""
        if (hertz := self.hertz) is None or not np.ptp(hertz):
            return None
        return float(2 * np.pi * np.ptp(hertz) / np.ptp(self.measurements.wavenumbers.real))

    @property
    def record(self) -> Record:
        """The paths that the traces of echoes hold, at the speed of the pulse's envelope."""
        stated, speed = self.config.get("import", {}), self.envelope_speed
        if "record" not in stated or speed is None:
            return Record()
        return Record(
            *(speed * np.array([*stated["record"], stated.get("mute", -np.inf)])).tolist()
        )

    @property
    def faults(self) -> list[Fault]:
        """What the import found wrong."""
        return [Fault(*own) for own in self.config.get("import", {}).get("faults", [])]

    @property
    def scattered(self) -> Array:
        """Φ (frequencies, detectors, sources), NaN where not measured."""
        return self.measurements.scattered

    @property
    def background(self) -> Background:
        """At the highest frequency. The survey knows its kind, and a config adds a free surface."""
        return self.measurements.survey.background.at(highest(self.measurements.wavenumbers))

    @property
    def tissue(self) -> Tissue | None:
        """The bulk, for diffuse light."""
        survey = self.measurements.survey
        return survey.tissue if isinstance(survey, FibreSurvey) else None

    @cached_property
    def to_be_fitted(self) -> Measurements:
        """Diffuse light cannot be fitted without errors, so where none are stated it gets some."""
        data = self.measurements
        return with_usual_errors(data) if self.tissue and data.errors is None else data

    @property
    def hertz(self) -> Array | None:
        """The frequencies, where they are known."""
        k = self.measurements.wavenumbers
        if self.tissue:
            return self.tissue.hertz(k)
        if self.permittivity:
            return self.permittivity.hertz(k, metres_in(self.length_unit))
        if not self.wave_speed:
            return None
        return phase_speeds(k, self.wave_speed, self.config) * k.real / (2 * np.pi)

    @property
    def dispersion(self) -> Dispersion | None:
        """The laws in frequency of materials in this background, if its permittivity is known."""
        if self.permittivity is None or self.hertz is None:
            return None
        return Dispersion(self.permittivity, float(self.hertz.max()), metres_in(self.length_unit))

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
        if isinstance(survey, FibreSurvey):
            digest.update(json.dumps([survey.tissue.plain(), survey.attenuators]).encode())
        if self.picks:
            digest.update(
                np.nan_to_num([self.picks.times, self.picks.errors]).astype("<f8").tobytes()
            )
        if data.errors is not None:
            digest.update(np.where(gaps, 0, data.errors).astype("<f8").tobytes())
        digest.update((self.relative or "").encode())
        digest.update(b"te" if self.polarization == "te" else b"")
        return digest.hexdigest()


def without_static(spectrum: Array, *fields: Array) -> tuple[Array, list[Array], list[str]]:
    """The frequencies and the fields (frequencies, …) without a 0 Hz bin, and a note if any."""
    moving = spectrum.ravel() != 0
    if moving.all() or not moving.any() or any(f.shape[:1] != moving.shape for f in fields):
        return spectrum, list(fields), []
    return spectrum.ravel()[moving], [f[moving] for f in fields], ["the 0 Hz bin: no wave"]


def checked_errors(where: str, errors: Array, field: Array) -> Array:
    """The RMS noise of each entry of the `field`, with NaN in its gaps; or a message."""
    if errors.shape != field.shape:
        raise InputError(f"{where}: has shape {errors.shape}; give the field's, {field.shape}")
    usable = (errors.real > 0) & (errors.imag == 0) & np.isfinite(errors)
    for entry in np.argwhere(~usable & ~np.isnan(field))[:1]:
        raise InputError(
            f"{where}: entry {tuple(entry.tolist())} is {np.real_if_close(errors[*entry]):g}; give "
            "a positive, real error for each measured value, or write NaN in the field there"
        )
    return np.where(np.isnan(field), np.nan, errors.real)


def checked_measurements(
    where: str,
    scattered: Array,
    wavenumbers: Array,
    sources: Array,
    detectors: Array,
    plane_waves: bool,
    migrated: bool = False,
    errors: Array | None = None,
    diffuse: bool = False,
) -> Measurements:
    """Measurements from users' arrays, or a message. `where` goes before each array's name. A scan
    that is to be `migrated` has no use for a cube. `diffuse` light may be steady, with Re k = 0."""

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
    positive = (wavenumbers.real > 0) | (diffuse & (wavenumbers.real == 0) & (wavenumbers.imag > 0))
    positive &= (wavenumbers.imag >= 0) & (np.abs(wavenumbers) < 1e30)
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
    errors = None if errors is None else checked_errors(f"{where}errors", errors, scattered)
    data = Measurements(survey, wavenumbers, scattered.astype(complex, copy=False), errors)
    if spreads is None or migrated:
        return data
    # A cube serves every method, so it is made wherever that costs little.
    places = len(distinct(survey.receivers.coordinates)[0])
    if survey.ndim == 3 and places * len(sources) > max(SMALL_CUBE, 3 * scattered[0].size):
        return data
    check_declared_size(f"{where}Φ of {places} receivers", len(scattered) * places * len(sources))
    return data.as_cube()
