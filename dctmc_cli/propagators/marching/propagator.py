"""A camera's images by marching: on voxels that just hold the lens's band, with no backscatter."""

import operator
from collections.abc import Callable
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import CameraSurvey, Pupil
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.base import Propagator, Setting, Weigh

if TYPE_CHECKING:
    from dctmc_cli.propagators.marching.layers import March

#: Views are summed in clip(HELD_VOXELS/voxels, GROUPS, MOST_GROUPS) separate groups, so that no
#: result depends on the number of threads.
GROUPS, MOST_GROUPS, HELD_VOXELS = 2, 16, 2**25
#: The volume integral serves from VOLUME_VOXELS to a wavelength, if voxels·views ≤ CHEAP_VOLUME.
VOLUME_VOXELS, CHEAP_VOLUME = 6, 2 * 10**5
#: For a field alone it also serves wherever marching's error is over max(TOLERABLE, slack).
TOLERABLE = 0.05


class Marching(Propagator):
    voxels_per_wavelength = 2.0
    by_shots = True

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
        grid, excess = self.setting.grid, np.abs(np.sqrt(1 + 4 * np.pi * chi + 0j) - 1)
        survey, image = self._survey.whole or self._survey, excess.reshape(grid.shape)
        crossed = range(grid.ndim) if survey.turns else [-1]
        phase = abs(self.setting.k) * max(grid.steps[n] * image.sum(axis=n).max() for n in crossed)
        typical = np.sum(excess**2) / (np.sum(excess) or 1)
        error = 0.01 + 0.12 * phase * typical
        return float(error / survey.illumination[:, -1].min() ** 2)

    @cached_property
    def _pupils(self) -> list[Pupil]:
        (survey, grid), pupils = (self._survey, self.setting.grid), []
        for sides in (survey.shadow(grid), survey.period(grid, self.setting.k.real)):
            shape = tuple(fft.next_fast_len(int(np.ceil(n)), True) for n in sides / grid.spacing)
            pupils.append(Pupil(survey, self.setting.k, grid, shape, grid.spacing))
        return pupils

    def _marches(
        self, chi: Array, tolerance: float, use: Callable[["March", slice], Array | int]
    ) -> Array:
        """The sum of `use` over all views, each of which is held only meanwhile."""
        from dctmc_cli.propagators.marching.layers import March

        at, single = self.setting, tolerance >= SINGLE_PRECISION_TOLERANCE
        kinds = (np.float32, np.complex64) if single else (float, complex)
        # With its layers contiguous, an image that stands still or turns about y needs no copy.
        layers = np.moveaxis(chi.reshape(at.grid.shape), -1, 0)
        image = np.moveaxis(np.ascontiguousarray(layers, kinds[np.iscomplexobj(chi)]), 0, -1)
        pupils, rotations = self._pupils, self._survey.rotations

        def group(views: range) -> Array | int:
            parts = (use(March(at, pupils, rotations[n], n, image), slice(n, n + 1)) for n in views)
            return reduce(operator.iadd, parts)

        count = min(at.shots, max(GROUPS, min(MOST_GROUPS, HELD_VOXELS // at.grid.size)))
        groups = [range(n, at.shots, count) for n in range(count)]
        return np.asarray(reduce(operator.iadd, threaded_map(group, groups)))

    def _columns(self, chi: Array, tolerance: float, of: Callable[["March"], Array]) -> Array:
        dtype = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else complex
        field = np.empty(self._survey.shape, dtype, order="F")

        def use(march: "March", views: slice) -> int:
            field[:, views] = of(march)
            return 0

        self._marches(chi, tolerance, use)
        return field

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        return self._columns(chi, tolerance, lambda march: march.field())

    def gradient(
        self, chi: Array, density: Array | None, tolerance: float, weigh: Weigh, real: bool
    ) -> Array:
        def use(march: "March", views: slice) -> Array:
            return march.vjp(weigh(views, march.field(keep=True)), real)

        return self._marches(chi, tolerance, use).reshape(1, -1)

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        """No field is held: each product marches again."""

        def jvp(step: Array) -> Array:
            def change(march: "March") -> Array:
                march.field(keep=True)
                return march.jvp(step[0].reshape(self.setting.grid.shape))

            return self._columns(chi, tolerance, change)

        def vjp(residual: Array) -> Array:
            (row,) = self.gradient(
                chi, density, tolerance, lambda views, _: residual[:, views], False
            )
            return np.array([row, np.zeros_like(row)])

        return Derivatives(self.field(chi, density, tolerance), jvp, vjp)
