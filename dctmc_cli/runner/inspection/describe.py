"""What `dctmc info` says of a config, a data file or a result.

Each kind of file loads only what it needs, since loading takes far longer than describing.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.hdf5 import reading
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import latest, read_any
from dctmc_cli.model.background import highest
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

if TYPE_CHECKING:
    from dctmc_cli.learning.prior import LearnedPrior


def grid_section(grid: Grid) -> dict[str, object]:
    axial = {"axial_spacing": grid.axial_spacing} if grid.axial_spacing else {}
    return {
        "shape": list(grid.shape),
        "spacing": grid.spacing,
        **axial,
        "center": list(grid.center),
    }


def _survey(survey: Survey, wavenumbers: Array, measured: int) -> dict[str, Any]:
    facts = {
        "dimensions": survey.ndim,
        "frequencies": len(wavenumbers),
        "wavenumbers": wavenumbers.real.tolist(),
        "sources": len(survey.sources),
        "source_kind": "plane-wave" if survey.plane_waves else "point",
        "detectors": len(survey.detectors),
        "measurements": measured,
    }
    if isinstance(survey, FibreSurvey):
        tissue, per_mm = survey.tissue, 1e-3 / survey.tissue.metres
        facts |= {
            "modulation": tissue.hertz(wavenumbers).round().tolist(),
            "absorption_per_mm": per_mm * tissue.absorption,
            "scattering_per_mm": per_mm * tissue.scattering,
        }
    if isinstance(survey, CameraSurvey):
        camera = survey.camera
        facts |= {
            "pixels": list(camera.shape),
            "pixel_size": camera.pitch,
            "measured": camera.measured,
            "wavelength": 2 * np.pi * camera.index / highest(wavenumbers).real,
            "medium_index": camera.index,
        }
        facts |= {"aperture": camera.aperture, "focus": camera.focus, "sample_turns": survey.turns}
    return facts | {"attenuation": wavenumbers.imag.tolist()} if wavenumbers.imag.any() else facts


def _acquisition(data: Measurements) -> str:
    """How echoes were recorded, in the field's words."""
    survey, measured = data.survey, ~np.isnan(data.scattered).all(axis=0)
    if survey.plane_waves:
        return "plane waves"
    if measured.sum(axis=0).max() > 1:
        return "an array"
    offsets = np.linalg.norm(survey.ray_ends - survey.sources, axis=2)[measured]
    return (
        f"a pair that is moved, {offsets.mean():.3g} apart"
        if offsets.any()
        else "one transducer that is moved"
    )


def _stored_digest(path: Path) -> str:
    with reading(path) as reader:
        return str(reader.attribute("data_digest"))


def describe_data(data: Dataset, stored: Path | None = None) -> dict[str, Any]:
    """Data that have just been `stored` in a file need not be hashed again."""
    measurements = data.measurements
    measured = int(np.sum(~np.isnan(measurements.scattered)))
    return _survey(measurements.survey, measurements.wavenumbers, measured) | {
        "missing": measurements.scattered.size - measured,
        "length_unit": data.length_unit,
        "polarization": data.polarization,
        "relative": data.relative,
        "acquisition": _acquisition(measurements) if data.relative else None,
        "contrast": data.truth.contrast if data.truth else None,
        "data_digest": _stored_digest(stored) if stored else data.digest(),
    }


def describe_prior(prior: "LearnedPrior") -> dict[str, Any]:
    facts = {"kind": "prior", "finished": prior.record is not None} | grid_section(prior.grid)
    facts |= {
        "absorbing": prior.parts > 1,
        "measured_share": float(prior.band.waves.sums(prior.used).sum()),
        "noise_level": prior.band.noise,
        "examples": prior.examples,
        "weights": sum(weight.size for weight in prior.weights.values()),
        "steps": prior.steps,
        "seconds": prior.seconds,
    }
    if (record := prior.record) is None:
        return facts
    return facts | {
        "held_out": record.count,
        "held_out_error": record.error,
        "band_error": record.band_error,
        "total_variation_error": record.variation_error,
    }


def _of_file(path: Path) -> dict[str, Any]:
    with reading(latest(path)) as reader:
        if reader.has("prior/weights"):
            from dctmc_cli.files.prior_file import is_prior, read_prior

            if is_prior(reader.path):
                return describe_prior(read_prior(reader.path))
        header = {key: reader.attribute(key) for key in ("format_version", "dctmc_version")}
        header |= {"scenes": reader.dataset("scenes/seed").size} if reader.has("scenes") else {}
    if isinstance(content := read_any(path), StoredResult):
        own = content.summary() | grid_section(content.grid) | describe_data(content.data)
        return {"kind": "result"} | own | header | {"config": content.config}
    return {"kind": "data"} | describe_data(content) | header | {"config": content.config}


def _of_config(path: Path, overrides: tuple[str, ...]) -> dict[str, Any]:
    from dctmc_cli.config.loading import load_config
    from dctmc_cli.runner.experiment.simulation import prepare
    from dctmc_cli.runner.setup.geometry import phase_shift

    config = load_config(path, overrides)
    grid = config.grid.build()
    facts = {"kind": "config", "method": config.solver.label, "voxels": grid.size}
    facts |= grid_section(grid)
    if config.target is not None:
        experiment = prepare(config)
        wavenumbers, background = experiment.wavenumbers, experiment.medium.background
        shift = phase_shift(experiment.truth, background.k.real)
        facts |= _survey(
            experiment.survey, wavenumbers, int(experiment.measured.sum()) * len(wavenumbers)
        )
        facts["contrast"] = experiment.truth.contrast
        if not background.travels:
            return facts | {"config": config.resolved()}
        facts |= {
            "voxels_per_wavelength": experiment.survey.voxels_per_wavelength(background.band, grid),
            "phase_shift": shift,
            "phase_shift_over_pi": shift / np.pi,
            "nonlinearity": "strong"
            if shift >= np.pi / 2
            else "moderate"
            if shift >= 0.2
            else "weak",
        }
    return facts | {"config": config.resolved()}


def _may_be_foreign(path: Path) -> bool:
    if path.is_dir():
        return True
    if path.suffix.lower() in (".yaml", ".yml", ".json") or not path.is_file():
        return False
    if is_config(path):
        return True
    with reading(path) as reader:
        return not (reader.has("data/scattered") or reader.has("prior/weights"))


def describe(path: Path, overrides: tuple[str, ...] = ()) -> dict[str, Any]:
    """Of any file of ours, or one that `dctmc import` reads. The `overrides` are a config's."""
    facts = None
    if _may_be_foreign(path):
        from dctmc_cli.importing.listing import describe_import

        facts = describe_import(path)
    if facts is None and is_config(path):
        return _of_config(path, overrides)
    facts = facts or _of_file(path)
    if overrides:
        raise InputError(f"{path}: is no config, so --set has nothing to change; drop it")
    return facts


def is_config(path: Path) -> bool:
    """Whether to read the file as YAML. One named like HDF5 is never, so damage is called that."""
    return path.suffix.lower() not in (".h5", ".hdf5", ".checkpoint") and not h5py.is_hdf5(path)
