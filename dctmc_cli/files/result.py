"""A result: the reconstruction, its history, and all that is needed to plot them."""

import json
import logging
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.provenance import methods_of
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.speeds import faster
from dctmc_cli.instrument.corrections import Alignment, Calibration, Correction
from dctmc_cli.model.background import Surface
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

EXIT_CODES = {"converged": 0, "iteration_limit": 0, "stagnated": 3, "diverged": 3, "interrupted": 3}


@dataclass(frozen=True, eq=False)
class StoredResult:
    """What a result file holds. `runner.result.Result` describes the fields."""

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
    plan: dict[str, Any] | None = None
    validation_misfit: float | None = None
    #: How the rest is spread over half octaves of |K|, from the grid's longest wave.
    error_spectrum: Array | None = None
    #: The point-spread function's full width at half maximum (axes, …), in the grid's unit.
    resolution: Array | None = None
    #: Of a difference: the name, χ and ρ of the result that was subtracted. `chi`, `density` and
    #: the truth are then changes from those.
    baseline: str | None = None
    earlier: Array | None = None
    earlier_density: Array | None = None
    #: Of materials: the maps (maps, …) of a `Dispersion`.
    maps: Array | None = None
    #: a and b (frequencies, 2), if a first fit gave the noise as σ² = a + b·|total field|².
    noise_law: Array | None = None
    #: The frequency of `chi`, if `at` has chosen another than the highest. It is not stored.
    hertz: float | None = None

    @property
    def methods(self) -> list[str]:
        """Those that made the image, in order. Attempts that were given up are left out."""
        if self.conductor is not None:
            return ["a fit of a conductor's outline"]
        return methods_of(self.method, self.history["stage"].tolist(), self.history["misfit"])

    @property
    def surface(self) -> Surface | None:
        return Surface.beside(self.grid, self.config.get("medium", {}).get("free_surface"))

    @property
    def correction(self) -> Correction | None:
        return self.calibration or self.alignment

    @cached_property
    def calibrated(self) -> Dataset:
        """The data as they were fitted: calibrated, and without what was left out."""
        data, speed, material = self.data.measurements, self.data.wave_speed, self.data.permittivity
        if self.calibration is not None:
            ratio = self.calibration.speed_ratio(data)
            speed, material = speed and speed * ratio, material and faster(material, ratio)
        if self.correction is not None:
            data = self.correction.applied(data)
        if self.left_out is not None:
            data = replace(data, scattered=np.where(self.left_out, np.nan, data.scattered))
        return replace(
            self.data,
            measurements=data,
            wave_speed=speed,
            permittivity=material,
            uncalibrated=False,
        )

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

    @property
    def dispersion(self) -> Dispersion | None:
        """What the `maps` stand for, if there are any."""
        return None if self.maps is None else self.data.dispersion

    @cached_property
    def model(self) -> Model:
        """Its real fields by name, each in the grid's shape."""
        if self.dispersion and self.maps is not None:
            return Model(dict(zip(self.dispersion.names, self.maps, strict=True)), self.dispersion)
        return Model.of(self.chi, self.density, self.conductor)

    def chi_at(self, hertz: float) -> Array:
        """χ at that frequency, which takes materials unless nothing absorbs."""
        data = self.data
        if self.dispersion and self.maps is not None:
            return np.tensordot(self.dispersion.laws_at(hertz), self.maps, 1)
        if data.permittivity is None or data.hertz is None:
            raise InputError(
                f"--at: {self.source} has no law in frequency; import the scan with --permittivity"
            )
        steady = data.permittivity.lossless and not np.iscomplexobj(self.chi)
        if self.earlier is not None and not steady:
            if np.isclose(hertz, own := self.hertz or data.hertz.max(), 1e-3):
                return self.chi
            raise InputError(
                f"--at: {self.source} is a difference at {own:.4g} Hz alone; drop --at, or measure "
                "each of its two results with it"
            )
        if not (steady or np.isclose(hertz, data.hertz.max(), 1e-3)):
            raise InputError(
                f"--at: {self.source} holds its image at {data.hertz.max():.4g} Hz alone; drop "
                "--at, or invert with solver.unknowns: materials"
            )
        return self.chi

    def at(self, hertz: float | None) -> Self:
        """With χ at that frequency; by default the highest. The error bars of χ stay as they are.

        The truth and the starting model are known at the highest alone, and are left out.
        """
        if hertz is None:
            return self
        if isinstance(hertz, bool) or not isinstance(hertz, Real) or not 0 < hertz < np.inf:
            raise InputError(f"at: is {hertz!r}; give a frequency in Hz")
        chi, band = self.chi_at(hertz), np.asarray(self.data.hertz)
        if not 0.999 * band.min() <= hertz <= 1.001 * band.max():
            log.warning(
                "%s: %.4g Hz is outside the measured %.4g to %.4g Hz, so the image is extrapolated",
                *(self.source, hertz, band.min(), band.max()),
            )
        if self.maps is None or np.isclose(hertz, band.max(), 1e-3):
            return replace(self, chi=chi, hertz=hertz)
        return replace(
            self, chi=chi, hertz=hertz, initial=None, data=replace(self.data, truth=None)
        )

    def quantity(
        self, name: str | None, wave_speed: float | None = None, increment: float | None = None
    ) -> Quantity:
        """By default χ, and for a camera the refractive index."""
        found = Quantity.of(name, self.calibrated, wave_speed, self.config, increment, self.hertz)
        found = replace(found, is_change=self.earlier is not None)
        if found.shows_density and self.density is None:
            name = found.name.removesuffix("-per-mm")
            raise InputError(f"{self.source}: has no {name}; add it to solver.unknowns")
        if found.loss and not np.iscomplexobj(self.chi):
            raise InputError(
                f"{self.source}: has no {found.name}, since absorption was not an unknown: the "
                "data showed none, or the method or solver.constraint ruled it out. To measure it "
                "all the same, invert with solver.constraint: passive"
            )
        return found

    def in_quantity(self, quantity: Quantity, chi: Array, density: Array | None) -> Array:
        """An image of this result, such as its truth; for a difference, the quantity's change."""
        if self.earlier is None:
            return quantity.of_matter(chi, density)
        before = self.earlier_density
        after = before if density is None or before is None else before + density
        return quantity.of_matter(self.earlier + chi, after) - quantity.of_matter(
            self.earlier, before
        )

    def image_as(self, quantity: Quantity) -> Array:
        """The image in that quantity, with NaN in a conductor."""
        values = self.in_quantity(quantity, self.chi, self.density)
        return values if self.conductor is None else np.where(self.conductor, np.nan, values)

    def slopes(self, quantity: Quantity) -> list[Array]:
        """Of the quantity's real part, by Re χ and by Im χ."""
        return quantity.slopes(self.chi if self.earlier is None else self.earlier + self.chi)

    @property
    def typical_resolution(self) -> list[float] | None:
        """Along each axis, the mean width over the body, which is weighted by its contrast."""
        change = np.abs(self.chi - (0 if self.initial is None else self.initial)) ** 2
        if self.resolution is None or not change.any():
            return None
        return [float(f"{np.average(widths, weights=change):.3g}") for widths in self.resolution]

    def uncertainty_as(self, quantity: Quantity) -> Array | None:
        """The standard deviation of that quantity's real part, to first order."""
        if quantity.shows_density:
            bars = self.density_uncertainty
            return None if bars is None else quantity.density_slope * bars
        deviations = self.uncertainty, self.absorption_uncertainty
        if deviations[bool(quantity.loss)] is None:
            return None
        pairs = zip(self.slopes(quantity), deviations, strict=True)
        return np.sqrt(sum((slope * sigma) ** 2 for slope, sigma in pairs if sigma is not None))

    def summary(self) -> dict[str, Any]:
        """The figures of the run, as plain values."""
        return {
            "status": self.status,
            "reason": self.reason,
            "method": self.method,
            "methods": self.methods,
            "device": (self.plan or {}).get("device", "cpu"),
            "misfit": self.misfit,
            "validation_misfit": self.validation_misfit,
            "noise_level": self.noise_level,
            "eta_chi": self.eta_chi,
            "eta_phi": self.eta_phi,
            "resolution": self.typical_resolution,
            "length_unit": self.data.length_unit,
            "baseline": self.baseline,
            "iterations": int(self.history["iteration"][-1]),
            "seconds": float(self.history["seconds"][-1]),
            "active_voxels": int(self.active.sum()),
            "wrongly_pruned": self.wrongly_pruned,
            "caveats": [asdict(caveat) for caveat in self.caveats],
            "corrections": self.data.config.get("import", {}).get("corrections", []),
            "instrument": list(self.correction.blocks) if self.correction else None,
            "plan": self.plan,
        } | (self.alignment.facts() if self.alignment else self._bulk())

    def _bulk(self) -> dict[str, Any]:
        """Of diffuse light: as it was stated, or as it has been fitted."""
        if not (self.data.tissue and (tissue := self.calibrated.tissue)):
            return {}
        return {
            "bulk_per_mm": [
                1e-3 / tissue.metres * mu for mu in (tissue.absorption, tissue.scattering)
            ]
        }

    def attributes(self) -> dict[str, Any]:
        """The summary as HDF5 and netCDF can hold it: no None, and lists and mappings as JSON."""
        return {
            key: json.dumps(value) if isinstance(value, list | dict) else value
            for key, value in self.summary().items()
            if value is not None
        }
