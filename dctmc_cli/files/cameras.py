"""A camera's part of a data file and of a result, which is what format 2 adds."""

import json
from dataclasses import replace

import h5py
import numpy as np

from dctmc_cli.acquisition.camera import Camera, CameraSurvey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.hdf5 import Reader, put, require_format
from dctmc_cli.instrument.corrections import Alignment
from dctmc_cli.numerics import Array

#: The arrays of an `Alignment`. All but the first two are there only where they were fitted.
_FITTED = "backgrounds", "shift", "curvature", "ripples", "shifts", "illumination", "aberration"


def put_camera(data: h5py.Group, survey: CameraSurvey) -> None:
    require_format(data, 2)
    group, camera = data.create_group("camera"), survey.camera
    group.attrs.update(shape=camera.shape, pixel_size=camera.pitch, medium_index=camera.index)
    group.attrs.update(
        aperture=camera.aperture or 0.0, focus=camera.focus, measured=camera.measured
    )
    put(group, "rotations", survey.rotations)


def get_images(
    reader: Reader, scattered: Array, wavenumbers: Array, sources: Array
) -> Measurements:
    rotations = reader.array("data/camera/rotations")
    keys = "shape", "pixel_size", "medium_index", "aperture", "focus", "measured"
    shape, pitch, index, aperture, focus, measured = (
        reader.attribute(key, of="data/camera") for key in keys
    )
    camera = Camera(
        tuple(np.ravel(shape).tolist()),
        float(pitch),
        float(index),
        float(aperture) or None,
        float(focus),
        measured,
    )
    (views, ndim), sizes = sources.shape, np.array([pitch, index, *wavenumbers.real])
    fits = (
        scattered.shape == (len(wavenumbers), np.prod(shape), views)
        and len(camera.shape) == ndim - 1
    )
    if not (
        fits
        and rotations.shape == (views, ndim, ndim)
        and measured in ("field", "phase", "amplitude")
    ):
        raise reader.error("data/camera", "does not match /data/scattered; import the images again")
    if (
        not (np.all(sizes > 0) and np.isfinite([*sizes, rotations.sum(), sources.sum()]).all())
        or np.isinf(scattered).any()
    ):
        raise reader.error("data", "holds numbers that are not finite; import the images again")
    survey = replace(camera.survey(sources, rotations), sources=sources)
    # Each view's pixels are to lie together in memory.
    field = np.ascontiguousarray(scattered.mT, np.result_type(scattered, np.complex64)).mT
    return Measurements(survey, wavenumbers, field)


def put_alignment(file: h5py.File, alignment: Alignment, unit: str | None) -> None:
    group = file.create_group("alignment")
    group.attrs["blocks"] = json.dumps(alignment.blocks)
    for name in _FITTED:
        if (values := getattr(alignment, name)) is not None:
            put(group, name, values, (), unit if name.startswith("shift") else "1")


def get_alignment(reader: Reader, data: Measurements) -> Alignment | None:
    if not (reader.has("alignment") and isinstance(data.survey, CameraSurvey)):
        return None
    backgrounds, shift = (reader.array(f"alignment/{name}") for name in _FITTED[:2])
    others = {name: reader.optional(f"alignment/{name}") for name in _FITTED[2:]}
    blocks = tuple(json.loads(reader.attribute("blocks", "[]", of="alignment")))
    return Alignment(backgrounds, shift, blocks, sine=data.survey.camera.sine, **others)
