"""A camera's part of a data file, which is what format 2 adds."""

from dataclasses import replace

import h5py
import numpy as np

from dctmc_cli.acquisition.camera import Camera, CameraSurvey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.hdf5 import FORMAT_VERSION, Reader, put
from dctmc_cli.numerics import Array


def put_camera(data: h5py.Group, survey: CameraSurvey) -> None:
    data.file.attrs["format_version"] = FORMAT_VERSION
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
