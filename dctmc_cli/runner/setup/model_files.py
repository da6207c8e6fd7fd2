"""A model file as χ and ρ on our grid, with the usual slips noticed."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.config.loading import Document
from dctmc_cli.config.schema import Config
from dctmc_cli.config.target import Target
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result_file import is_result
from dctmc_cli.files.speeds import phase_speeds
from dctmc_cli.importing.models import ModelFile, read_model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Material
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.resampling import resampled
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.numerics import Array
from dctmc_cli.units import metres_in

log = logging.getLogger(__name__)

#: A medium's typical speed or density over its background's is between 1/UNLIKELY and UNLIKELY.
UNLIKELY = 20.0
#: Two grids cover the same region if their sides are in proportion to within this.
SAME_REGION = 0.03
#: Under a free surface, a model is suspect if its trend sideways > TREND·its trend with depth.
TREND = 4.0


def with_start(document: Document, start: Path | None) -> tuple[Document, Path | None]:
    """`--start` names an earlier result, which is handed back, or the file of `initial`."""
    if start is None or is_result(start):
        return document, start
    stated = document.values.get("initial")
    kept = (
        {k: v for k, v in stated.items() if k not in ("shapes", "background")}
        if isinstance(stated, dict)
        else {}
    )
    initial = {"quantity": "auto"} | kept | {"kind": "file", "path": str(start.absolute())}
    return document.with_value("initial", initial, "--start"), None


@dataclass(frozen=True)
class Conversion:
    """What turns speeds and permittivities into χ, which is held at the highest frequency, k.

    `speed` is as it was stated, and `phase_speed` is ω/Re k. `index` is the refractive index of a
    camera's medium, or of a stated permittivity.
    """

    k: complex
    speed: float | None
    unit: str | None
    index: complex | None
    phase_speed: float | None
    #: Where its permittivity is stated: the material, and the frequency in Hz.
    stated: tuple[Material, float] | None = None
    tissue: Tissue | None = None

    @classmethod
    def of(cls, config: Config, data: Dataset) -> "Conversion":
        k, speed, unit = data.background.k, data.wave_speed, data.length_unit
        if own := data.permittivity:
            hertz = float(own.hertz(k, metres_in(unit)))
            root = complex(np.sqrt(own.at(hertz)))
            return cls(k, speed, unit, root, 2 * np.pi * hertz / k.real, (own, hertz))
        survey = data.measurements.survey
        index = survey.camera.index if isinstance(survey, CameraSurvey) else None
        phase_speed = speed and float(phase_speeds(k, speed, config.resolved(), data.config))
        return cls(k, speed, unit, index, phase_speed, tissue=data.tissue)


class ModelReader:
    """For the section `key` of a config."""

    def __init__(self, config: Config, key: str, medium: Medium, conversion: Conversion) -> None:
        self.config, self.key, self.medium, self.conversion = config, key, medium, conversion
        self.target: Target = getattr(config, key)

    def _error(self, name: str, message: str) -> InputError:
        return self.config.error(f"{self.key}.{name}", message)

    def _open(self, path: Path, variable: str | None, usual: str) -> ModelFile:
        return read_model(path, self.key, variable, usual, self.target.shape)

    def _read(self, name: str, variable: str | None, usual: str) -> ModelFile:
        """With its axes in our order and direction."""
        target, ndim = self.target, len(self.config.grid.shape)
        path = Path(getattr(target, name))
        file = self._open(path, variable, usual)
        values = file.values if file.values.ndim == ndim else file.values.squeeze()
        order = target.axes or "xyz"[:ndim]
        if values.ndim != ndim or len(order) != ndim or not values.size:
            raise self._error(
                name,
                f"{path} has shape {file.values.shape}, axes {order}; the grid is {ndim}D, so give "
                f"a model with {ndim} axes",
            )
        if not np.isfinite(values).all():
            raise self._error(name, f"{path} holds NaN or infinity; replace them")
        # Depth runs away from the surface, and with none downwards, as on import.
        upwards = file.section and not (
            self.medium.background.surface and self.medium.background.surface.side > 0
        )
        flips = ["y"] * upwards if target.flip is None else target.flip
        values = values.transpose([order.index(axis) for axis in "xyz"[:ndim]])
        values = np.flip(values, tuple(n for n in range(ndim) if "xyz"[n] in flips))
        return replace(file, values=values.astype(np.result_type(values, float)))

    def _placed(self, file: ModelFile, values: Array, grid: Grid) -> Array:
        """`values`, which are zero in the background, from the file's cells to the grid's."""
        target, ours, shape = self.target, self.config.grid.build(), np.array(values.shape)
        spacing, center = ours.sides / shape, np.array(ours.center)
        ratios = np.array(ours.shape) / shape
        # A target of the grid's shape has always been taken as it is.
        if file.grid and (self.key == "initial" or values.shape != ours.shape):
            spacing, center = file.grid.steps, np.array(file.grid.center)
        elif target.spacing is None and np.ptp(ratios) > SAME_REGION * ratios.min():
            turned = np.array(ours.shape) / shape[::-1]
            cure = f"the axes are x, y, z; for a grid of its own, give {self.key}.spacing"
            if np.ptp(turned) <= SAME_REGION * turned.min():
                cure = f"it looks transposed; add {self.key}.axes: {'xyz'[: ours.ndim][::-1]}"
            raise self._error(
                "path",
                f"{target.path} has shape {values.shape}, but grid.shape is "
                f"{list(ours.shape)}; {cure}",
            )
        elif target.spacing is None and values.shape not in (ours.shape, grid.shape):
            log.warning(
                "%s: has shape %s, and is taken to cover the same region as the grid",
                target.path,
                values.shape,
            )
        for name, given in (("spacing", target.spacing), ("center", target.center)):
            if given and len(given) not in (1, ours.ndim):
                raise self._error(name, f"needs {ours.ndim} entries, like grid.shape")
        spacing = np.resize(target.spacing, ours.ndim) if target.spacing else spacing
        center = np.array(target.center or center)
        if np.any(np.abs(center - ours.center) >= (spacing * shape + ours.sides) / 2):
            raise self._error(
                "center", f"{target.path} lies outside the grid; check its place and unit"
            )
        if values.shape == grid.shape and np.allclose(
            [spacing - grid.steps, center - grid.center], 0, atol=1e-9 * grid.spacing
        ):
            return values
        start = self.key == "initial"
        return resampled(
            values, spacing, center, grid, self.medium.background.extend or start, start
        )

    def _check_trend(self, index: Array) -> None:
        """Rock gets faster with depth, so a square model can be seen to be the wrong way round."""
        if (surface := self.medium.background.surface) is None or not self.medium.background.extend:
            return
        down, across = (
            np.mean(np.take(index, 0, axis) - np.take(index, -1, axis))
            for axis in (surface.axis, 1 - surface.axis)
        )
        key, name, down = self.key, "xy"[surface.axis], down * surface.side
        if abs(across) > max(TREND * abs(down), 0.1):
            log.warning(
                "%s: its speed changes along the surface, not with depth; if it is "
                "transposed, add %s.axes",
                self.target.path,
                key,
            )
        elif down < -0.1:
            log.warning(
                "%s: its speed falls with depth; if it is upside down, add %s.flip: %s",
                self.target.path,
                key,
                name,
            )

    def _relative(self, permittivity: Array) -> Array:
        """Over the background's, which the images of a camera or of a stated permittivity include.

        The file's faces are taken for background, so a model that is relative already is told by
        their being nearer to 1.
        """
        background = (self.conversion.index or 1.0) ** 2
        faces = [np.take(permittivity, [0, -1], axis).ravel() for axis in range(permittivity.ndim)]
        outside = np.median(np.concatenate(faces).real)
        if abs(outside - background.real) <= abs(outside - 1):
            return permittivity / background
        log.warning(
            "%s: is about 1 on its faces, and so is read as relative to the medium's index, %.6g",
            self.target.path,
            (self.conversion.index or 1.0).real,
        )
        return permittivity

    def _permittivity(self, values: Array, quantity: str) -> Array:
        path = self.target.path
        if quantity == "permittivity":
            return self._relative(values)
        if not np.all(values.real > 0):
            raise self._error(
                "quantity", f"{path} has values of 0 or less, which no {quantity} has"
            )
        if quantity == "refractive-index":
            return self._relative(values**2)
        # Our exports hold ω/Re k, and a user's speeds are stated as the background's is.
        speed = self.conversion.phase_speed if self._file.quantity else self.conversion.speed
        if speed is None:
            raise self._error(
                "quantity", "wave-speed needs the background's; add medium.wave_speed"
            )
        typical = float(np.median(values.real))
        if not 1 / UNLIKELY < typical / speed < UNLIKELY:
            factor = 1000.0 ** round(np.log10(speed / typical) / 3)
            raise self._error(
                "path",
                f"{path} has speeds of about {typical:.4g}, beside the background's "
                f"{speed:.4g}, as if km/s and m/s were mixed; check its unit, or add "
                f"{self.key}.scale: {factor:g}",
            )
        return (speed / values) ** 2

    @cached_property
    def _file(self) -> ModelFile:
        usual = (self.target.quantity or "chi").replace("-", "_")
        return self._read("path", self.target.variable, "chi" if usual == "auto" else usual)

    def chi(self, grid: Grid, pattern: bool = False) -> Array:
        """As a `pattern`, it is divided by the file's χ of the largest magnitude."""
        target, file = self.target, self._file
        if file.quantity and target.quantity not in (None, "auto", file.quantity):
            raise self._error("quantity", f"{target.path} holds the {file.quantity}; remove it")
        quantity = file.quantity or target.quantity or "chi"
        values = (target.scale or 1) * file.values
        # Nothing has χ over 1 everywhere, and even water's ε of 80 is a χ of only 6.
        speeds = values.real.min() > UNLIKELY or (
            not self.medium.immersed and values.real.min() > 1
        )
        speeds = speeds and not (file.quantity or pattern)
        if speeds and quantity == "auto":
            log.warning(
                "%s: is read as wave speeds; %s.quantity says otherwise", target.path, self.key
            )
            quantity = "wave-speed"
        elif speeds and target.quantity is None and target.contrast is None:
            raise self._error(
                "quantity", f"{target.path} looks like wave speeds, not χ; add quantity: wave-speed"
            )
        if quantity not in ("chi", "auto"):
            values = (self._permittivity(values, quantity) - 1) / (4 * np.pi)
        if pattern:
            return self._placed(file, values / (values.flat[np.abs(values).argmax()] or 1), grid)
        self._check_trend(np.sqrt(1 + 4 * np.pi * values + 0j).real)
        return self._placed(file, values, grid)

    def _exported_density(self, grid: Grid) -> Array | None:
        file = self._file
        return None if file.density is None else 1 + self._placed(file, file.density - 1, grid)

    def density(self, grid: Grid) -> Array | None:
        if self.target.density_path is None:
            return self._exported_density(grid) if self.medium.dense else None
        file = self._read("density_path", None, "density")
        values = file.values.real / (self.config.medium.density or 1)
        if not (values.min() > 0 and 1 / UNLIKELY < np.median(values) < UNLIKELY):
            raise self._error(
                "density_path",
                f"{self.target.density_path} must hold positive densities over the background's; "
                "or give that as medium.density, in the file's unit",
            )
        return 1 + self._placed(file, values - 1, grid)
