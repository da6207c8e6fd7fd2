"""Measurements held as named arrays, in NumPy, MATLAB or HDF5 files."""

import logging
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.files.importing.raw import ImportOptions, RawData
from dctmc_cli.physics import Array

log = logging.getLogger(__name__)


def _positions(sources: Array, detectors: Array) -> tuple[Array, Array]:
    """Each as (count, ndim). One that is stored the other way round is turned, if that is plain."""
    sources, detectors = np.atleast_2d(sources), np.atleast_2d(detectors)
    for pair in (
        (sources, detectors),
        (sources.T, detectors.T),
        (sources.T, detectors),
        (sources, detectors.T),
    ):
        if pair[0].shape[-1] == pair[1].shape[-1] in (2, 3):
            return pair
    return sources, detectors


def _field(where: str, values: Array, axes: str | None, shape: tuple[int, int, int]) -> Array:
    """The field as (frequencies, detectors, sources). MATLAB drops trailing axes of length 1."""
    order = (axes or "fds").lower()
    if sorted(order) not in (["d", "f", "s"], ["d", "s"]):
        raise InputError(
            f"--axes {axes}: give the letters f, d and s in the order of the field's axes"
        )
    order = order if "f" in order else "f" + order
    expected = tuple(shape["fds".index(axis)] for axis in order)
    if [n for n in values.shape if n != 1] != [n for n in expected if n != 1]:
        cure = (
            "give the order of its axes with --axes"
            if values.size == np.prod(shape)
            else "check the variables"
        )
        raise InputError(
            f"{where}: has shape {values.shape}, but there are {shape[0]} frequencies, {shape[1]} "
            f"detectors and {shape[2]} sources; {cure}"
        )
    for entry in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"{where}: entry {tuple(entry.tolist())} is infinite; write NaN where nothing "
            "was measured"
        )
    return values.reshape(expected).transpose([order.index(axis) for axis in "fds"]).astype(complex)


def read_variables(path: Path, options: ImportOptions) -> RawData:
    file = ArrayFile(path)
    prefix = (
        "data/"
        if file.format == "hdf5" and file.names.count("data") and not file.find("sources")
        else ""
    )

    def present(role: str) -> bool:
        return role in options.names or file.find(role) is not None

    def read(role: str) -> Array:
        return file.read(options.names.get(role, prefix + role), f"name it with --{role}")

    def either(usual: str, other: str) -> str:
        """The role that the user named, or else the one that the file has."""
        named = other in options.names and usual not in options.names
        return other if named or (present(other) and not present(usual)) else usual

    sources, detectors = _positions(read("sources"), read("detectors"))
    key = either("wavenumbers", "frequencies")
    spectrum = read(key).ravel()
    shape = (len(spectrum), len(detectors), len(sources))
    roles = [either("scattered", "total"), *filter(present, ["incident"])]
    fields = {
        role: _field(f"{path}: {options.names.get(role, role)}", read(role), options.axes, shape)
        for role in roles
    }
    if (
        not options.axes
        and len(sources) == len(detectors)
        and not np.array_equal(sources, detectors)
    ):
        log.warning(
            "%s: with as many sources as detectors, the field's axes were taken as (frequency, "
            "detector, source). The other order may only mirror the image; say which with --axes",
            path,
        )
    return RawData(str(file.format), fields, sources, detectors, spectrum, key == "frequencies")
