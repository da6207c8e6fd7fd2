"""What a figure is asked to show, and what that comes to for each image in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.cm import ScalarMappable

from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import PAPER_RANGE, range_colours, signed_colours, value_colours
from dctmc_cli.plotting.labels import MATERIALS, stated_material

#: The decibels under its peak that an image shows, unless a range is given.
DYNAMIC_RANGE = 40


@dataclass(frozen=True)
class Scale:
    """How one image is drawn. Images with the same `label` can share their colours.

    Where χ is shown as χ/χ₀, the `truth` gives χ₀. A `note` belongs after the image's name.
    """

    quantity: Quantity
    label: str
    note: str = ""
    limits: tuple[float, float] | None = None
    truth: Truth | None = None
    difference: StoredResult | None = None

    @property
    def unit(self) -> float:
        return self.truth.contrast if self.truth else 1.0

    def values(self, chi: Array, density: Array | None = None) -> Array:
        if self.difference:
            return self.difference.in_quantity(self.quantity, chi, density) / self.unit
        return self.quantity.of_matter(chi, density) / self.unit

    def colours(self, images: Sequence[Array]) -> ScalarMappable:
        """The paper's range if the true χ/χ₀ lies within it, and otherwise that of the images."""
        if self.limits:
            return value_colours(*self.limits)
        if self.quantity.name == "reflectivity-db" and not self.difference:
            top = max(image.max() for image in images)
            return value_colours(top - DYNAMIC_RANGE, top)
        if self.difference:
            return signed_colours(np.concatenate([image.ravel() for image in images]))
        if self.truth:
            theta = self.truth.chi.real / self.unit
            if PAPER_RANGE[0] <= theta.min() and 0.3 < theta.max() <= PAPER_RANGE[1]:
                return value_colours(*PAPER_RANGE)
        # Q has no bound where nothing is lost.
        top = 10 * np.nanmin([np.nanmin(image, initial=np.inf) for image in images])
        return range_colours(
            [np.minimum(image, top) for image in images] if self.quantity.name == "q" else images
        )


@dataclass(frozen=True)
class View:
    """A quantity by name, its colour range (automatic if None), and which z-slices.

    It holds no scan's physics. With no `quantity`, each image gets the usual one of its kind.
    """

    quantity: str | None = None
    wave_speed: float | None = None
    increment: float | None = None
    limits: tuple[float, float] | None = None
    layers: tuple[int, ...] = ()
    title: str | None = None

    def _speeds(self, scans: Sequence[Dataset]) -> list[float | None]:
        """`wave_speed` is for the scans that lack their own, or for all if none does."""
        lacking = any(data.wave_speed is None for data in scans)
        return [None if lacking and data.wave_speed else self.wave_speed for data in scans]

    def _name(self, scans: Sequence[Dataset]) -> str | None:
        """Simulated targets that all state one kind of material are shown as that."""
        (key, *others), usual = {*map(stated_material, scans)}, any(s.permittivity for s in scans)
        return self.quantity or (MATERIALS[key][1] if key and not (others or usual) else None)

    def _scales(self, quantities: list[Quantity], scans: Sequence[Dataset]) -> list[Scale]:
        pairs = list(zip(quantities, scans, strict=True))
        scales = []
        for quantity, data in pairs:
            peers = [(other, scan) for other, scan in pairs if other.name == quantity.name]
            scale = Scale(quantity, quantity.label, limits=self.limits)
            if len({other.at_frequency for other, _ in peers}) > 1:
                label = replace(quantity, hertz=None).label
                scale = replace(scale, label=label, note=quantity.at_frequency)
            if quantity.name == "chi" and data.relative:
                scale = replace(scale, label="χ (relative)")
            elif quantity.name == "chi" and all(s.truth or s.relative for _, s in peers):
                scale = replace(scale, label="change in " * quantity.is_change + "χ/χ₀")
                scale = replace(scale, truth=data.truth)
            elif quantity.is_ratio and not all(other.is_ratio for other, _ in peers):
                scale = replace(scale, label=f"{scale.label} over the background's")
            scales.append(scale)
        return scales

    def of_results(self, results: Sequence[StoredResult]) -> list[Scale]:
        """Each with its own background, frequency and kind."""
        scans = [result.data for result in results]
        quantities = [
            result.quantity(self._name(scans), speed, self.increment)
            for result, speed in zip(results, self._speeds(scans), strict=True)
        ]
        return [
            scale if result.earlier is None else replace(scale, difference=result)
            for scale, result in zip(self._scales(quantities, scans), results, strict=True)
        ]

    def of_targets(self, scans: Sequence[Dataset]) -> list[Scale]:
        """The same for the truths of data sets."""
        quantities = [
            Quantity.of(self._name(scans), data, speed, increment=self.increment)
            for data, speed in zip(scans, self._speeds(scans), strict=True)
        ]
        return self._scales(quantities, scans)
