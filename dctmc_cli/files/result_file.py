"""The layout of a result in HDF5, and which file holds the latest one."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.errors import InputError
from dctmc_cli.files.cameras import get_alignment, put_alignment
from dctmc_cli.files.data_file import get_dataset, put_dataset
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.hdf5 import Reader, put, put_grid, put_scale, reading, writing
from dctmc_cli.files.result import StoredResult
from dctmc_cli.instrument.corrections import Calibration
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.text import as_path

#: The solver section's keys for a result whose image is of dispersive materials.
MATERIALS = {"unknowns": ["materials"], "constraint": "passive"}
#: The images that a result may have beside χ.
_IMAGES = {
    "uncertainty": "standard deviation of Re chi",
    "absorption_uncertainty": "standard deviation of Im chi",
    "density_uncertainty": "standard deviation of the relative density",
    "broad_share": "share of the variance that is correlated over correlation_length",
    "density": "relative density",
    "initial": "susceptibility of the starting model",
    "earlier": "susceptibility of the scan that is subtracted",
    "earlier_density": "relative density of the scan that is subtracted",
}


def put_result(file: h5py.File, result: StoredResult) -> None:
    scales = put_dataset(file, result.data)
    file.attrs.update(result.attributes())
    if result.memory_limit:
        file.attrs["memory_limit"] = result.memory_limit
    file.attrs["fingerprint"] = result.fingerprint
    file.attrs["data_config"] = json.dumps(result.data.config, sort_keys=True)
    if result.predicted is not None:
        units = file["data/scattered"].attrs.get("units")
        put(
            file["data"],
            "predicted",
            result.predicted,
            scales,
            units,
            "field of the reconstruction",
        )
    if result.left_out is not None:
        put(file["data"], "left_out", result.left_out.astype(np.uint8), scales, "1", "1 if unused")
    if result.noise_law is not None:
        terms = [scales[0], put_scale(file["data"], "term", np.arange(2))]
        put(file["data"], "noise_law", result.noise_law, terms, None, "variance a + b |total|^2")
    if (fit := result.calibration) is not None:
        group, unit = file.create_group("calibration"), result.data.length_unit
        group.attrs["fitted"] = json.dumps(fit.fitted)
        group.attrs["blocks"] = json.dumps(fit.blocks)
        if tissue := result.calibrated.tissue:
            group.attrs["tissue"] = json.dumps(tissue.plain())
        if fit.pair_gains is not None:
            put(group, "pair_gains", fit.pair_gains, scales, "1")
        put(group, "detector_gains", fit.detector_gains, scales[:2], "1")
        put(group, "source_gains", fit.source_gains, scales[::2], "1")
        put(group, "true_wavenumbers", fit.wavenumbers, scales[:1], unit and f"rad/{unit}")
        for name, scale in (("detectors", scales[1]), ("sources", scales[2])):
            put(group, name, getattr(fit.survey, name), [scale, file["data/axis"]], unit)
        if speed := result.calibrated.wave_speed:
            put(group, "wave_speed", speed)
    if result.alignment is not None:
        put_alignment(file, result.alignment, result.data.length_unit)
    group = file.create_group("reconstruction")
    axes = put_grid(group, result.grid, result.data.length_unit)
    put(group, "chi", result.chi, axes, "1", "susceptibility")
    put(group, "active", result.active.astype(np.uint8), axes, "1", "1 where chi was free")
    if result.conductor is not None:
        put(group, "conductor", result.conductor, axes, "1", "true where metal was found")
    if result.correlation_length:
        group.attrs["correlation_length"] = result.correlation_length
    if result.error_spectrum is not None:
        group.attrs["error_spectrum"] = json.dumps(result.error_spectrum.tolist())
    if result.resolution is not None:
        scales = [put_scale(group, "axis", np.arange(result.grid.ndim)), *axes]
        title = "full width at half maximum of the point spread"
        put(group, "resolution", result.resolution, scales, result.data.length_unit, title)
    if result.maps is not None:
        scales = [put_scale(group, "map", np.arange(len(result.maps))), *axes]
        put(group, "maps", result.maps, scales, "1", ", ".join(result.model))
    for name, title in _IMAGES.items():
        if getattr(result, name) is not None:
            put(group, name, getattr(result, name), axes, "1", title)
    group = file.create_group("history")
    iteration = put_scale(group, "iteration", result.history["iteration"])
    for name, column in result.history.items():
        if name == "stage":
            put(group, name, column.astype("S"), [iteration])
        elif name != "iteration":
            put(group, name, column, [iteration], {"seconds": "s", "eta_phi": None}.get(name, "1"))


def _names(reader: Reader, key: str, group: str) -> tuple[str, ...]:
    return tuple(json.loads(reader.attribute(key, "[]", of=group)))


def _calibration(reader: Reader, data: Dataset) -> Calibration | None:
    if not reader.has("calibration"):
        return None
    names = "detector_gains", "source_gains", "sources", "detectors", "true_wavenumbers"
    g, h, sources, detectors, k = (reader.array(f"calibration/{name}") for name in names)
    survey = replace(data.measurements.survey, sources=sources, detectors=detectors)
    if isinstance(survey, FibreSurvey):
        tissue = json.loads(reader.attribute("tissue", of="calibration"))
        survey = replace(survey, tissue=Tissue.of(tissue))
    fitted, blocks = (_names(reader, key, "calibration") for key in ("fitted", "blocks"))
    return Calibration(g, h, survey, k, fitted, reader.optional("calibration/pair_gains"), blocks)


def get_result(reader: Reader) -> StoredResult:
    if not reader.has("reconstruction/chi"):
        raise InputError(f"{reader.path}: is not a dctmc result; `dctmc invert` writes one")
    chi = reader.array("reconstruction/chi")
    grid = reader.grid("reconstruction", chi.shape)
    active = reader.array("reconstruction/active") != 0
    history = {n: reader.array(f"history/{n}", text=n == "stage") for n in reader.names("history")}
    history["stage"] = history["stage"].astype(str)
    lengths = {len(history[n]) for n in {*history, "iteration", "seconds", "misfit", "eta_phi"}}
    images: dict[str, Any] = {
        name: reader.optional(f"reconstruction/{name}") for name in (*_IMAGES, "conductor")
    }
    shapes = {image.shape for image in (chi, active, *images.values()) if image is not None}
    if grid is None or chi.ndim not in (2, 3) or len(shapes) > 1 or len(lengths) > 1:
        raise ValueError("its arrays do not match")
    data = get_dataset(reader, reader.data_config())
    left_out, resolution = map(reader.optional, ("data/left_out", "reconstruction/resolution"))
    if resolution is not None and resolution.shape != (chi.ndim, *chi.shape):
        raise ValueError("its arrays do not match")
    spectrum = reader.attribute("error_spectrum", of="reconstruction")
    config, maps = reader.config(), reader.optional("reconstruction/maps")
    if maps is not None and "solver" in config:
        # Older files of materials hold the default solver section, whose constraint rules them out.
        config["solver"] |= MATERIALS
    return StoredResult(
        chi=chi,
        grid=grid,
        active=active,
        status=str(reader.attribute("status")),
        reason=str(reader.attribute("reason", "")),
        method=str(reader.attribute("method", "")),
        misfit=float(reader.attribute("misfit")),
        noise_level=reader.attribute("noise_level"),
        history=history,
        data=replace(data, truth=data.truth.on(grid) if data.truth else None),
        config=config,
        fingerprint=str(reader.attribute("fingerprint", "")),
        predicted=reader.optional("data/predicted"),
        **images,
        correlation_length=reader.attribute("correlation_length", of="reconstruction"),
        error_spectrum=None if spectrum is None else np.array(json.loads(spectrum), float),
        resolution=resolution,
        maps=maps,
        baseline=reader.attribute("baseline"),
        plan=json.loads(reader.attribute("plan", "null")),
        validation_misfit=reader.attribute("validation_misfit"),
        memory_limit=reader.attribute("memory_limit"),
        caveats=tuple(
            Caveat(item["code"], item["message"])
            for item in json.loads(reader.attribute("caveats", "[]"))
        ),
        left_out=None if left_out is None else left_out != 0,
        noise_law=reader.optional("data/noise_law"),
        calibration=_calibration(reader, data),
        alignment=get_alignment(reader, data.measurements),
        source=str(reader.path),
    )


def store_result(path: Path, result: StoredResult) -> None:
    """Write a result file to a path that the caller has claimed."""
    with writing(path, "result", result.config) as file:
        put_result(file, result)


def checkpoint_path(result: Path) -> Path:
    return result.with_name(result.name + ".checkpoint")


def latest(path: Path) -> Path:
    """A running job's checkpoint reads as its result, unless it has a finished or a newer one."""
    checkpoint = checkpoint_path(path)
    if not checkpoint.exists():
        return path
    if not path.exists():
        return checkpoint
    with reading(path) as reader:
        unfinished = reader.attribute("status") == "interrupted"
    return checkpoint if unfinished and checkpoint.stat().st_mtime > path.stat().st_mtime else path


def read_result(path: str | Path) -> StoredResult:
    """Read a result file, or the checkpoint of a job that has not written it yet."""
    with reading(latest(as_path("path", path))) as reader:
        return get_result(reader)


def is_result(path: Path) -> bool:
    """Whether a file is one of our results, rather than a model from elsewhere."""
    if path.suffix.lower() != ".h5" and not h5py.is_hdf5(path):
        return False
    with reading(latest(path)) as reader:
        return reader.has("reconstruction/chi")


def read_any(path: Path) -> StoredResult | Dataset:
    """Read a result file or a data file, whichever it is."""
    with reading(latest(path)) as reader:
        if reader.has("reconstruction"):
            return get_result(reader)
        return get_dataset(reader, reader.data_config())
