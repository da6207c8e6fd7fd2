"""E = E_inc + Ḡ∗(χE), solved for every antenna, whose fields then give the derivatives.

By reciprocity, δΦ(d, s) = Σ_v δχ_v·E_d(v)·E_s(v), so a product with J or Jᴴ takes no further solve.
"""

import math
from functools import partial

import numpy as np

from dctmc_cli.acquisition.transducers import Transducers
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, AntennaFields, Array, Derivatives, Map
from dctmc_cli.numerics.arrays import fetched, is_single, like
from dctmc_cli.numerics.convolution import padded_lengths
from dctmc_cli.numerics.differences import gradient, gradient_transpose
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE
from dctmc_cli.propagators.base import Footprint, Propagator, Setting
from dctmc_cli.propagators.maxwell.kernel import tensor_of
from dctmc_cli.propagators.spectral.gmres import HELD_FIELDS, total_field


def _sharpened(shape: tuple[int, ...], factor: float, means: Array) -> Array:
    """1 − h²∇²/24 of the voxels' means (·, N) is the value at their centres, a symmetric map."""
    bends = gradient_transpose(gradient(means.reshape(-1, *shape))).reshape(means.shape)
    return factor * (means + bends / 24)


class Maxwell(Propagator):
    """The antennas' fields stay on the setting's device."""

    effort = 4e-5

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._waves: dict[tuple[Transducers, type], Array] = {}
        self._at_centres = self._slope(1.0)

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        return setting.medium.vector

    def footprint(self) -> Footprint:
        """It holds nine kernels and each antenna's two fields. Mixing the components takes three
        padded arrays more than a scalar convolution does."""
        at, points = self.setting, 3 * math.prod(padded_lengths(self.setting.grid.shape))
        antennas = at.shots if at.survey.monostatic else sum(at.survey.shape)
        held = 3 * points + 2 * antennas * 3 * at.grid.size
        each = HELD_FIELDS * 3 * at.grid.size + 3 * points
        return Footprint(8 * held, 8 * each, points, max(at.survey.shape))

    def error(self, chi: Array) -> float:
        """0.03·(12/voxels to a wavelength)²: the series' for a sphere two wavelengths wide."""
        return float(0.03 * (12 * abs(self.setting.kh) / (2 * np.pi)) ** 2) * bool(chi.any())

    def _slope(self, factor: float) -> Map:
        """The path `fft` is the paper's model, in which a voxel is its centre."""
        if self.setting.backend.forced:
            return partial(np.multiply, factor)
        return partial(_sharpened, self.setting.grid.shape, factor)

    def _incident(self, side: Transducers, dtype: type) -> Array:
        """Each one's wave (count, 3, …) over its unit."""
        at = self.setting
        side = at.survey.emitters if at.survey.monostatic else side

        def wave(number: int) -> Array:
            own = side[number : number + 1].electric_field(at.k, points, at.grid.spacing / 2)[0]
            return (own.T / side.unit(at.grid)).astype(dtype).reshape(3, *at.grid.shape)

        if (side, dtype) not in self._waves:
            points = at.grid.points()
            self._waves[side, dtype] = at.device.put(np.array(threaded_map(wave, range(len(side)))))
        return self._waves[side, dtype]

    def _solved(self, chi: Array, tolerance: float, side: Transducers) -> Array:
        """The total fields (count, 3, N) of those antennas."""
        at, single = self.setting, tolerance >= SINGLE_PRECISION_TOLERANCE
        dtype: type = np.complex64 if single else complex
        device, goal = at.device, max(tolerance, TIGHTEST_TOLERANCE)
        green, waves = tensor_of(at, dtype, device), self._incident(side, dtype)
        potential = device.put(np.array([chi.reshape(at.grid.shape)] * 3), dtype)
        totals = device.map(
            lambda some: total_field(green, potential, waves[some, ...], goal),
            len(side),
            self.footprint().batch(device, single),
        )
        return device.xp.reshape(device.xp.concat(totals), (len(side), 3, -1))

    def _read(self, chi: Array, fields: Array, waves: Array | None = None) -> Array:
        """Σ waves·χ·fields (detectors, sources). The `waves` are by default the receivers' own."""
        size, at, xp = np.abs(chi).max() or 1.0, self.setting, self.setting.device.xp
        if waves is None:
            waves = self._incident(
                at.survey.receivers, np.complex64 if is_single(fields) else complex
            )
        induced = xp.reshape(like(chi / size, fields) * fields, (fields.shape[0], -1))
        products = fetched(xp.reshape(waves, (waves.shape[0], -1)) @ induced.mT)
        return size * at.survey.emitters.unit(at.grid) * products.astype(complex)

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        centred = self._at_centres(chi)
        return self._read(centred, self._solved(centred, tolerance, self.setting.survey.emitters))

    def _fields(self, chi: Array, tolerance: float) -> AntennaFields:
        at, centred = self.setting, self._at_centres(chi)
        lit = self._solved(centred, tolerance, at.survey.emitters)
        same = at.survey.monostatic
        seen = lit if same else self._solved(centred, tolerance, at.survey.receivers)
        slope = self._slope(at.survey.emitters.unit(at.grid))
        return AntennaFields(self._read(centred, lit), seen, lit, slope)

    def antenna_fields(self, chi: Array, tolerance: float) -> AntennaFields:
        """On the host."""
        found = self._fields(chi, tolerance)
        lit = fetched(found.lit)
        return found._replace(lit=lit, seen=lit if found.seen is found.lit else fetched(found.seen))

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        (value, seen, lit, slope), xp = self._fields(chi, tolerance), self.setting.device.xp

        def vjp(residual: Array) -> Array:
            size = np.abs(residual).max() or 1.0
            mixed = xp.tensordot(like(residual.conj().T / size, lit), seen, axes=1)
            products = fetched(xp.sum(mixed * lit, axis=(0, 1))).astype(complex)
            return np.array([size * slope(products).conj(), np.zeros(len(chi))])

        return Derivatives(
            value, lambda step: self._read(self._at_centres(step[0]), lit, seen), vjp
        )
