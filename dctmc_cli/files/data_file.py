"""The layout of a data set in HDF5."""

import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.acquisition.survey import RECEIVERS, MovingSurvey, Survey
from dctmc_cli.acquisition.transducers import MOST_PARTS, Face
from dctmc_cli.data.picks import Picks
from dctmc_cli.errors import InputError, blaming
from dctmc_cli.files.cameras import get_images, put_camera
from dctmc_cli.files.dataset import Dataset, Truth, checked_measurements, without_static
from dctmc_cli.files.gather import get_gather, put_gather
from dctmc_cli.files.hdf5 import Reader, put, put_grid, put_scale, reading, require_format, writing
from dctmc_cli.model.materials import Material
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.numerics import Array
from dctmc_cli.text import as_path

_ORIENTATIONS = "source_orientations", "detector_orientations"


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
    if isinstance(survey, FibreSurvey):
        require_format(group, 4)
        group.attrs.update(
            tissue=json.dumps(survey.tissue.plain()), attenuators=int(survey.attenuators)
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
    if data.errors is not None:
        require_format(group, 4)
        put(group, "errors", data.errors, scales, field_unit, "RMS noise of the scattered field")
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
    with blaming(f"{reader.path}: /data/{_ORIENTATIONS[0]}"):
        # Only a check: scaling the vectors again could change the data's digest.
        survey.oriented(sources, detectors)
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
    stated = [reader.array("data/errors")] if reader.has("data/errors") else []
    wavenumbers, (scattered, *errors), notes = without_static(wavenumbers, scattered, *stated)
    tissue = reader.attribute("tissue", of="data")
    notes = [*map(str, json.loads(reader.attribute("left_out", "[]", of="data"))), *notes]
    receiver = reader.attribute("receiver_kind", "point", of="data")
    if errors and (receiver == "camera" or reader.attribute("relative", of="data")):
        raise reader.error("data/errors", "does not work with a camera or echoes; remove it")
    if receiver == "camera":
        measurements = get_images(reader, scattered, wavenumbers, sources)
    elif receiver in RECEIVERS:
        given = scattered, wavenumbers, sources, detectors, kind == "plane-wave"
        migrated = reader.attribute("relative", of="data") is not None
        measurements = checked_measurements(
            f"{reader.path}: /data/", *given, migrated, errors[0] if errors else None, bool(tissue)
        )
        width, facing, parts = (reader.attribute(own.name, of="data") for own in fields(Face))
        survey = replace(
            measurements.survey,
            receiver_kind=receiver,
            face=width and Face(float(width), tuple(facing), int(np.clip(parts, 1, MOST_PARTS))),
            phaseless=reader.attribute("measured", of="data") == "amplitude",
            orientations=_orientations(reader, measurements.survey),
        )
        if tissue:
            with blaming(f"{reader.path}: /data: tissue"):
                attenuators = bool(reader.attribute("attenuators", of="data"))
                survey = FibreSurvey.of(survey, Tissue.of(json.loads(tissue)), attenuators)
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
        permittivity=(text := reader.attribute("permittivity", of="data"))
        and Material.of(json.loads(text)),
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
