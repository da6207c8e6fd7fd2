"""Result files: the reconstruction, its history, and all that is needed to plot them."""

import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.data.alignment import Alignment
from dctmc_cli.data.calibration import Calibration
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, get_dataset, put_dataset
from dctmc_cli.files.hdf5 import Reader, put, put_grid, put_scale, reading, writing
from dctmc_cli.files.provenance import methods_of
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Surface
from dctmc_cli.numerics import Array

EXIT_CODES = {"converged": 0, "iteration_limit": 0, "stagnated": 3, "diverged": 3, "interrupted": 3}
#: The images that a result may have beside χ.
_IMAGES = {
    "uncertainty": "standard deviation of Re chi",
    "absorption_uncertainty": "standard deviation of Im chi",
    "density_uncertainty": "standard deviation of the relative density",
    "broad_share": "share of the variance that is correlated over correlation_length",
    "density": "relative density",
    "initial": "susceptibility of the starting model",
}


@dataclass(frozen=True, eq=False)
class Result:
    """An inversion's outcome.

    Attributes:
        chi: χ in the grid's shape. `grid.axes()` gives the voxels' centres.
        uncertainty: One standard deviation of Re χ, or None. `absorption_uncertainty` and
            `density_uncertainty` are those of Im χ and of ρ.
        status, reason, exit_code: The verdict, in a word, in a sentence, and as the command's.
        caveats: What to know before believing the image.
        method, methods: The one that was asked for, and those that made the image, in order.
        misfit, noise_level: Both relative to the data.
        eta_chi, eta_phi: The paper's errors of the image, where the truth is known, and of Φ.
        history: An array for each column, with a row for each step.
        data, predicted: The data set, with its truth on this grid, and the image's Φ. An
            interrupted run has no Φ.
        calibration, alignment: What was fitted of the transducers, or of a camera.
        calibrated, left_out: The data as they were fitted, and a mask of the unused entries.
        active, conductor: Masks of the voxels that were free, and of metal.
        density, initial: ρ where that varies, and the χ of the user's own model.
        config, fingerprint: The settings, and a digest of them with the data.
        memory_limit: The bytes that the run was planned for.
    """

    chi: Array
    grid: Grid
    active: Array
    status: str
    reason: str
    method: str
    misfit: float
    noise_level: float | None
    history: dict[str, Array]
    data: Dataset
    config: dict[str, Any]
    fingerprint: str
    predicted: Array | None = None
    source: str = "result"
    uncertainty: Array | None = None
    caveats: tuple[Caveat, ...] = ()
    left_out: Array | None = None
    calibration: Calibration | None = None
    density: Array | None = None
    initial: Array | None = None
    memory_limit: int | None = None
    alignment: Alignment | None = None
    #: One standard deviation of Im χ and of ρ, where those are unknowns.
    absorption_uncertainty: Array | None = None
    density_uncertainty: Array | None = None
    #: The share of each variance that is correlated over that length; the rest is over a voxel.
    broad_share: Array | None = None
    correlation_length: float | None = None
    #: Where metal was found. χ is zero there, and means nothing.
    conductor: Array | None = None

    @property
    def methods(self) -> list[str]:
        """Those that made the image, in order. Attempts that were given up are left out."""
        if self.conductor is not None:
            return ["a fit of a conductor's outline"]
        return methods_of(self.method, self.history["stage"].tolist(), self.history["misfit"])

    @property
    def surface(self) -> Surface | None:
        return Surface.beside(self.grid, self.config.get("medium", {}).get("free_surface"))

    @cached_property
    def calibrated(self) -> Dataset:
        """The data as they were fitted: calibrated, and without what was left out."""
        data, speed = self.data.measurements, self.data.wave_speed
        if self.calibration is not None:
            speed = speed and speed * self.calibration.speed_ratio(data)
            data = self.calibration.applied(data)
        if self.alignment is not None:
            data = self.alignment.applied(data)
        if self.left_out is not None:
            data = replace(data, scattered=np.where(self.left_out, np.nan, data.scattered))
        return replace(self.data, measurements=data, wave_speed=speed, uncalibrated=False)

    @property
    def exit_code(self) -> int:
        return EXIT_CODES.get(self.status, 1)

    @property
    def eta_chi(self) -> float | None:
        return self.data.truth.error(self.chi) if self.data.truth else None

    @property
    def eta_phi(self) -> float:
        return (
            self.misfit * self.calibrated.rms / (self.data.truth.contrast if self.data.truth else 1)
        )

    @property
    def wrongly_pruned(self) -> int | None:
        """The number of voxels of the true target that ended outside the support."""
        truth = self.data.truth
        return int(np.sum((truth.chi != 0) & ~self.active)) if truth else None

    def to_xarray(self, quantity: str | None = None, wave_speed: float | None = None) -> Any:
        """The image as an `xarray.Dataset` over x, y and perhaps z, with the summary as attributes.

        Args:
            quantity: As for `dctmc export`. By default χ, and for a camera the refractive index.
            wave_speed: The background's, if the data lack it.

        Returns:
            The quantity, as `wave_speed` say, and `wave_speed_uncertainty`; and where there are
            any, the start, the truth, the density and the conductor.

        Raises:
            InputError: If the quantity is unknown or needs a wave speed, or xarray is missing.
        """
        from dctmc_cli.files.export import labelled

        return labelled(self, Quantity.of(quantity, self.calibrated, wave_speed, self.config))

    def summary(self) -> dict[str, Any]:
        """The figures of the run, as plain values."""
        return {
            "status": self.status,
            "reason": self.reason,
            "method": self.method,
            "methods": self.methods,
            "misfit": self.misfit,
            "noise_level": self.noise_level,
            "eta_chi": self.eta_chi,
            "eta_phi": self.eta_phi,
            "iterations": int(self.history["iteration"][-1]),
            "seconds": float(self.history["seconds"][-1]),
            "active_voxels": int(self.active.sum()),
            "wrongly_pruned": self.wrongly_pruned,
            "caveats": [asdict(caveat) for caveat in self.caveats],
            "corrections": self.data.config.get("import", {}).get("corrections", []),
        } | (self.alignment.facts() if self.alignment else {})


def put_result(file: h5py.File, result: Result) -> None:
    scales = put_dataset(file, result.data)
    summary = result.summary()
    summary |= {key: json.dumps(summary[key]) for key in ("caveats", "corrections", "methods")}
    file.attrs.update({key: value for key, value in summary.items() if value is not None})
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
    if (fit := result.calibration) is not None:
        group, unit = file.create_group("calibration"), result.data.length_unit
        group.attrs["fitted"] = json.dumps(fit.fitted)
        put(group, "detector_gains", fit.detector_gains, scales[:2], "1")
        put(group, "source_gains", fit.source_gains, scales[::2], "1")
        put(group, "true_wavenumbers", fit.wavenumbers, scales[:1], unit and f"rad/{unit}")
        for name, scale in (("detectors", scales[1]), ("sources", scales[2])):
            put(group, name, getattr(fit.survey, name), [scale, file["data/axis"]], unit)
        if speed := result.calibrated.wave_speed:
            put(group, "wave_speed", speed)
    if result.alignment is not None:
        group = file.create_group("alignment")
        put(group, "backgrounds", result.alignment.backgrounds, scales[::2], "1")
        put(group, "shift", result.alignment.shift, [file["data/axis"]], result.data.length_unit)
    group = file.create_group("reconstruction")
    axes = put_grid(group, result.grid, result.data.length_unit)
    put(group, "chi", result.chi, axes, "1", "susceptibility")
    put(group, "active", result.active.astype(np.uint8), axes, "1", "1 where chi was free")
    if result.conductor is not None:
        put(group, "conductor", result.conductor, axes, "1", "true where metal was found")
    if result.correlation_length:
        group.attrs["correlation_length"] = result.correlation_length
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


def _calibration(reader: Reader, data: Dataset) -> Calibration | None:
    if not reader.has("calibration"):
        return None
    names = "detector_gains", "source_gains", "sources", "detectors", "true_wavenumbers"
    g, h, sources, detectors, k = (reader.array(f"calibration/{name}") for name in names)
    survey = replace(data.measurements.survey, sources=sources, detectors=detectors)
    return Calibration(
        g, h, survey, k, tuple(json.loads(reader.attribute("fitted", of="calibration")))
    )


def get_result(reader: Reader) -> Result:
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
    left_out, parts = reader.optional("data/left_out"), ("alignment/backgrounds", "alignment/shift")
    return Result(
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
        config=reader.config(),
        fingerprint=str(reader.attribute("fingerprint", "")),
        predicted=reader.optional("data/predicted"),
        **images,
        correlation_length=reader.attribute("correlation_length", of="reconstruction"),
        memory_limit=reader.attribute("memory_limit"),
        caveats=tuple(
            Caveat(item["code"], item["message"])
            for item in json.loads(reader.attribute("caveats", "[]"))
        ),
        left_out=None if left_out is None else left_out != 0,
        calibration=_calibration(reader, data),
        alignment=Alignment(*map(reader.array, parts)) if reader.has("alignment") else None,
        source=str(reader.path),
    )


def store_result(path: Path, result: Result) -> None:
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


def read_result(path: str | Path) -> Result:
    """Read a result file, or the checkpoint of a job that has not written it yet.

    Raises:
        InputError: If it is missing, damaged, or of a later format.
    """
    with reading(latest(Path(path))) as reader:
        return get_result(reader)


def is_result(path: Path) -> bool:
    """Whether a file is one of our results, rather than a model from elsewhere."""
    if path.suffix.lower() != ".h5" and not h5py.is_hdf5(path):
        return False
    with reading(latest(path)) as reader:
        return reader.has("reconstruction/chi")


def read_any(path: Path) -> Result | Dataset:
    """Read a result file or a data file, whichever it is."""
    with reading(latest(path)) as reader:
        if reader.has("reconstruction"):
            return get_result(reader)
        return get_dataset(reader, reader.data_config())
