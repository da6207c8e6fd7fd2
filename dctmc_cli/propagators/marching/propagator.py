"""A camera's images by marching: on voxels that just hold the lens's band, with no backscatter."""

import math
import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.lens import Pupil
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.arrays import contiguous, fetched, is_complex
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.propagators.base import Footprint, Propagator, Setting, Weigh
from dctmc_cli.propagators.marching.layers import March

#: A device marches at most MOST_VIEWS views together, which a descent's subset seldom exceeds.
MOST_VIEWS = 12
#: A view's bytes for each voxel of its turned box (χ, t, u and the gradient), and for each point of
#: the lens's plane, whose modes are worked out in double precision.
BOX_BYTES, LENS_BYTES = 24, 60
#: The volume integral serves from VOLUME_VOXELS to a wavelength, if voxels·views ≤ CHEAP_VOLUME.
VOLUME_VOXELS, CHEAP_VOLUME = 6, 2 * 10**5
#: For a field alone it also serves wherever marching's error is over max(TOLERABLE, slack).
TOLERABLE = 0.05


class Marching(Propagator):
    voxels_per_wavelength = 2.0
    by_shots = True
    effort = 4e-7

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert isinstance(setting.survey, CameraSurvey)
        self._survey = setting.survey

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        if not isinstance(setting.survey, CameraSurvey) or setting.backend.forced:
            return setting.backend.forced == "marching"
        if setting.grid.axial_spacing or round(2 * np.pi / abs(setting.kh), 1) < VOLUME_VOXELS:
            return True
        too_strong = chi is not None and cls(setting).error(chi) > max(
            TOLERABLE, setting.backend.slack
        )
        return (
            setting.grid.size * len((setting.survey.whole or setting.survey).sources) > CHEAP_VOLUME
            and not too_strong
        )

    def error(self, chi: Array) -> float:
        """(0.01 + 0.12·φ·Δn)/cos²θ, a fit to the sphere series.

        φ is the largest phase across the sample, Δn its typical contrast, and θ the steepest tilt.
        """
        grid = self.setting.grid
        excess = pointwise(lambda own: np.abs(np.emath.sqrt(1 + 4 * np.pi * own) - 1), chi)
        survey, image = self._survey.whole or self._survey, excess.reshape(grid.shape)
        crossed = range(grid.ndim) if survey.turns else [-1]
        phase = abs(self.setting.k) * max(grid.steps[n] * image.sum(axis=n).max() for n in crossed)
        typical = np.vdot(excess, excess) / (np.sum(excess) or 1)
        error = 0.01 + 0.12 * phase * typical
        return float(error / survey.illumination[:, -1].min() ** 2)

    @cached_property
    def _planes(self) -> list[tuple[int, ...]]:
        """The shapes of the march's own plane, and of the lens's."""
        survey, grid = self._survey, self.setting.grid
        return [
            tuple(fft.next_fast_len(int(np.ceil(n)), True) for n in sides / grid.spacing)
            for sides in (survey.shadow(grid), survey.period(grid, self.setting.k.real))
        ]

    def _pupil(self, shape: tuple[int, ...]) -> Pupil:
        at, survey = self.setting, self._survey
        make = partial(Pupil, survey, at.k, at.grid, shape, at.grid.spacing, at.device)
        aberration = None if survey.aberration is None else survey.aberration.tobytes()
        key = survey.camera, aberration, at.k, at.grid, shape, at.device
        return at.memo.get(key, make).for_views(survey, at.grid)

    def footprint(self) -> Footprint:
        at, (own, lens) = self.setting, map(math.prod, self._planes)
        box = float(np.prod(np.max(np.abs(self._survey.rotations) @ at.grid.shape, axis=0)))
        most = 1 if at.device.host else min(MOST_VIEWS, at.shots)
        return Footprint(8 * (at.grid.size + box), BOX_BYTES * box + LENS_BYTES * lens, own, most)

    def _marches(
        self,
        chi: Array,
        tolerance: float,
        use: Callable[[March, slice], Any],
        over: Callable[[Callable[[slice], Any], int, int], Any],
    ) -> Any:
        """The device's map or sum, `over`, of `use` for each batch of views."""
        at, single, xp = (
            self.setting,
            tolerance >= SINGLE_PRECISION_TOLERANCE,
            self.setting.device.xp,
        )
        kinds = (np.float32, np.complex64) if single else (float, complex)
        image = xp.reshape(at.device.put(chi, kinds[is_complex(chi)]), at.grid.shape)
        # With its layers contiguous, an image that stands still or turns about y needs no copy.
        image = xp.moveaxis(contiguous(xp.moveaxis(image, -1, 0)), 0, -1)
        pupils = [*map(self._pupil, self._planes)]
        room = threading.Semaphore(at.backend.views)

        def batch(views: slice) -> Array:
            with room:
                return use(March(at, pupils, self._survey.rotations, views, image), views)

        return over(batch, at.shots, self.footprint().batch(at.device, single))

    def _columns(self, chi: Array, tolerance: float, of: Callable[[March], Array]) -> Array:
        dtype = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else complex
        field = np.empty(self._survey.shape, dtype, order="F")

        def use(march: March, views: slice) -> None:
            field[:, views] = of(march)

        self._marches(chi, tolerance, use, self.setting.device.map)
        return field

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        return self._columns(chi, tolerance, lambda march: march.field())

    def gradient(
        self, chi: Array, density: Array | None, tolerance: float, weigh: Weigh, real: bool
    ) -> Array:
        def use(march: March, views: slice) -> Array:
            return march.vjp(weigh(views, march.field(keep=True)), real)

        total = self._marches(chi, tolerance, use, self.setting.device.sum)
        return self.setting.device.xp.reshape(contiguous(total), (1, -1))

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        """No field is held: each product marches again."""
        at, dtype = (
            self.setting,
            np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else complex,
        )

        def jvp(step: Array) -> Array:
            image = at.device.put(step[0].reshape(at.grid.shape), dtype)

            def change(march: March) -> Array:
                march.field(keep=True)
                return march.jvp(image)

            return self._columns(chi, tolerance, change)

        def vjp(residual: Array) -> Array:
            (row,) = fetched(
                self.gradient(chi, density, tolerance, lambda views, _: residual[:, views], False)
            )
            return np.array([row, np.zeros_like(row)])

        return Derivatives(self.field(chi, density, tolerance), jvp, vjp)
