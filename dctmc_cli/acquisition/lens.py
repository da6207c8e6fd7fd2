"""A camera's lens: which plane waves it passes, and the image that they make on the pixels.

`camera.py` has the frames, and the order of the pixels.
"""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.survey import Choice, Coupling
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import Copies, fetched, like
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.waves import phasor

if TYPE_CHECKING:
    from dctmc_cli.acquisition.camera import CameraSurvey

#: Waves fade out between these cosines of their angle to the axis. Flatter ones reach no lens.
GRAZING = 0.1, 0.3


def _polynomial(coefficients: Array, parts: list[Array]) -> Any:
    """Σ coefficients[i, j]·xⁱ·yʲ at the `parts` x (and y), by Horner's rule."""
    if not parts:
        return coefficients.item()
    total: Any = 0
    for own in coefficients[::-1]:
        total = total * parts[0] + _polynomial(own, parts[1:])
    return total


def pupil_logarithm(
    aberration: Array, cosines: list[Array], light: list[Array], sine: float
) -> Array:
    """The polynomial at the waves' direction `cosines` along x (and y), less that at the `light`'s.

    So the empty image stays at 1. Beyond the aperture's `sine` it stays as it is on the rim.
    """
    xp = namespace(cosines[0])

    def at(parts: list[Array]) -> Array:
        squares = xp.asarray(sum(part**2 for part in parts))
        inward = float(sine) / xp.clip(xp.sqrt(squares), float(sine), None)
        return _polynomial(aberration, [inward * part for part in parts])

    return at(cosines) - at(light)


class Modes(NamedTuple):
    """Each mode's k_z, the incident wave's `own`, and the `taper` that drops grazing modes. The
    `transfer` takes a spectrum from the grid's central plane to the camera.

    Their first axis has the views, or one entry for views that are lit and placed alike.
    """

    kz: Array
    own: Array
    taper: Array
    transfer: Array


class Pupil:
    """The lens, for envelopes on a periodic plane of that `shape` and `spacing` around the grid.

    An envelope is the scattered field over the incident one. Its spectrum, in that shape, holds the
    amplitudes of e^{iK·x}, with x from where the grid's centre is in that view. Spectra are on the
    `device`, and Φ on the host.
    """

    def __init__(
        self,
        survey: "CameraSurvey",
        k: complex,
        grid: Grid,
        shape: tuple[int, ...],
        spacing: float,
        device: Device = HOST,
    ) -> None:
        self.camera, self.k, self.shape, self._device = survey.camera, complex(k), shape, device
        self._last: dict[bytes, Modes] = {}
        waves = np.ix_(*(2 * np.pi * fft.fftfreq(n, spacing) for n in shape))
        self.waves, self.sides = [*map(device.put, waves)], spacing * np.array(shape)
        self._axes, self._matrices = self.camera.axes(), Copies()
        self._aberration = survey.aberration
        self._place(survey, grid)

    def _place(self, survey: "CameraSurvey", grid: Grid) -> None:
        # Without their round-off, all views of a turning sample are lit alike.
        self._light, self.centres = survey.illumination.round(14) + 0.0, survey.centres(grid) + 0.0

    def for_views(self, survey: "CameraSurvey", grid: Grid) -> "Pupil":
        """For other views through the same lens. The two share what they have worked out."""
        other = copy.copy(self)
        other._place(survey, grid)
        return other

    def by_view(self, values: Array) -> list[Array]:
        """Each column of the `values` (views, ·), in a shape that broadcasts with the spectra."""
        there = self._device.put(values.reshape(*values.shape, *[1] * len(self.shape)))
        return [there[:, column, ...] for column in range(values.shape[1])]

    def modes(self, views: slice) -> Modes:
        """The same object again for the next views, if those are lit and placed alike."""
        places = np.hstack([self._light[views], self.centres[views]])
        places = places if np.ptp(places, axis=0).any() else places[:1]
        if (modes := self._last.get(places.tobytes())) is None:
            self._last.clear()
            modes = self._last[places.tobytes()] = self._modes(
                *map(self.by_view, np.hsplit(places, 2))
            )
        return modes

    def _modes(self, light: list[Array], centre: list[Array]) -> Modes:
        xp, camera, k = self._device.xp, self.camera, self.k if self.k.imag else self.k.real
        (low, high), sine, cell = GRAZING, float(camera.sine), 2 * np.pi / float(self.sides.mean())
        across = sum((w + k * d) ** 2 for w, d in zip(self.waves, light, strict=False))
        cosine = xp.sqrt(xp.clip(1 - xp.real(across) / k.real**2, 0.0, None))
        taper = xp.sin(np.pi / 2 * xp.clip((cosine - low) / (high - low), 0.0, 1.0)) ** 2
        kz, own = xp.sqrt(k**2 - xp.where(taper > 0, across, 0.0)), k * light[-1]
        # A mode stands for a cell of the spectrum, part of which may be outside the aperture.
        inside = k.real * sine - xp.sqrt(xp.clip(k.real**2 - xp.real(kz) ** 2, 0.0, None))
        passed = xp.where(taper > 0, xp.clip(0.5 + inside / cell, 0.0, 1.0), 0.0)
        phase = (kz - own) * (float(camera.focus) - centre[-1])
        for wave, offset in zip(self.waves, centre, strict=False):
            phase = phase - wave * offset
            if camera.aperture is None:
                passed = xp.where(xp.abs(wave) <= np.pi / float(camera.pitch), passed, 0.0)
        if self._aberration is not None:
            cosines = [w / k.real + d for w, d in zip(self.waves, light, strict=False)]
            phase = phase - 1j * pupil_logarithm(self._aberration, cosines, light[:-1], sine)
        # A small aperture passes few of the modes, and the exponential is dear.
        transfer, through = self._device.zeros(passed.shape, complex), passed > 0
        transfer[through] = phasor(phase[through], passed[through])
        return Modes(kz, own, taper, transfer)

    def _sums(self, sample: Array) -> list[Array]:
        """e^{iK·x} (pixels, modes) along each axis."""
        xp, pairs = self._device.xp, zip(self._axes, self.waves, strict=True)
        phases = (self._device.put(x[:, None]) * xp.reshape(wave, (-1,)) for x, wave in pairs)
        return [like(phasor(phase), sample) for phase in phases]

    def _windowed(self, images: Array, views: slice) -> Array:
        """Of images (views, y, x), the pixels within half a period of the shadow. The others would
        see its copies."""
        light, centre = self._light[views], self.centres[views]
        shadow = centre + light / light[:, -1:] * (self.camera.focus - centre[:, -1:])
        for axis, (x, side) in enumerate(zip(self._axes, self.sides, strict=True)):
            if not (inside := np.abs(x - shadow[:, axis, None]) <= side / 2).all():
                shape = [
                    len(inside),
                    *(-1 if n == axis else 1 for n in range(images.ndim - 1)[::-1]),
                ]
                images = images * like(1.0 * inside.reshape(shape), images)
        return images

    def pixels(self, spectra: Array, views: slice) -> Array:
        """Φ (pixels, views), from their spectra (views, …) in the camera."""
        x, *y = self._matrices.get(spectra, self._sums)
        images = y[0] @ (x @ spectra).mT if y else spectra @ x.mT
        return fetched(self._windowed(images, views)).reshape(spectra.shape[0], -1).T

    def spectra(self, field: Array, views: slice) -> Array:
        """The transpose of `pixels`."""
        images = self._device.put(field.T.reshape(-1, *self.camera.shape[::-1]))
        (x, *y), images = self._matrices.get(images, self._sums), self._windowed(images, views)
        return (images @ x).mT @ y[0] if y else images @ x


class Ewald:
    """What a view sees of an induced source: its spectrum on a cap of the sphere |K| = k.

    This is the Fourier diffraction theorem (Wolf, 1969), on a periodic plane with those `sides`.
    """

    def __init__(self, survey: "CameraSurvey", k: complex, grid: Grid, sides: Array) -> None:
        steepest = np.linalg.norm((survey.whole or survey).illumination[:, :-1], axis=1).max()
        spacing = np.pi / (k.real * (survey.camera.sine + steepest))
        shape = tuple(int(np.ceil(side / spacing)) for side in sides)
        self.pupil, self._survey = Pupil(survey, k, grid, shape, spacing), survey
        self._voxel = grid.voxel_volume
        self._last: tuple[Modes, Array, Array, Array] | None = None

    def cap(self, view: int) -> tuple[Array, Array, Array]:
        """A mask of the modes that reach the camera, and their Q (m, ndim) and gains (m,).

        Q is the scattered wavevector less the incident one, in the sample's frame. A weak χ gives
        the mode the amplitude gain·Σχe^{−iQ·r}, with r from the grid's centre.
        """
        pupil, last = self.pupil, self._last
        modes = pupil.modes(slice(view, view + 1))
        if last is None or last[0] is not modes:
            kz, own, taper, transfer = (part[0] for part in modes)
            gains = 2j * np.pi * pupil.k**2 * self._voxel / np.prod(pupil.sides) / kz
            gains = gains * taper * transfer
            mask = gains != 0
            parts = [np.broadcast_to(part, mask.shape)[mask] for part in (*pupil.waves, kz - own)]
            self._last = last = modes, mask, np.column_stack(parts), gains[mask]
        return last[1], last[2] @ self._survey.rotations[view], last[3]


class LensCoupling(Coupling):
    """A as sums over the grid's axes, one after another. Each view has an A of its own."""

    def __init__(self, survey: "CameraSurvey", k: complex, grid: Grid, voxels: Array) -> None:
        self._ewald = Ewald(survey, k, grid, 2 * survey.period(grid, k.real))
        self._grid = grid
        self._voxels = voxels
        self._incident = k * survey.sources

    def _terms(self, view: int, dtype: np.dtype) -> tuple[Array, Array, list[Array]]:
        (mask, waves, gains), grid = self._ewald.cap(view), self._grid
        outgoing = waves + self._incident[view]
        offsets = (along - middle for along, middle in zip(grid.axes(), grid.center, strict=True))
        sums = [
            np.exp(-1j * np.outer(q, x)).astype(dtype)
            for q, x in zip(outgoing.T, offsets, strict=True)
        ]
        return mask, gains * np.exp(-1j * self._incident[view] @ grid.center), sums

    def read(self, moments: Array, shots: Choice = slice(None)) -> Array:
        columns, moments = [], fetched(moments)
        for view, row in zip(np.arange(len(self._incident))[shots], moments, strict=True):
            mask, gains, (first, *others) = self._terms(view, row.dtype)
            total = first @ self._grid.image(self._voxels, row).reshape(self._grid.shape[0], -1)
            for factor in others:
                total = (factor[:, None] @ total.reshape(*factor.shape, -1))[:, 0]
            spectrum = np.zeros(mask.shape, row.dtype)
            spectrum[mask] = gains * total[:, 0]
            columns.append(self._ewald.pupil.pixels(spectrum[None], slice(view, view + 1)))
        return np.hstack(columns)

    def send(self, readings: Array) -> Array:
        rows, readings = [], fetched(readings)
        for view in range(readings.shape[1]):
            mask, gains, (first, *others) = self._terms(view, readings.dtype)
            (spectrum,) = self._ewald.pupil.spectra(readings[:, view, None], slice(view, view + 1))
            total = (gains * spectrum[mask]).astype(readings.dtype)
            for factor in others:
                total = total.reshape(len(factor), -1, 1) * factor[:, None]
            rows.append((first.T @ total.reshape(len(first), -1)).ravel()[self._voxels])
        return np.array(rows)
