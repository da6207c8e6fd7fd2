"""E = E_inc + Ḡ∗(χE), solved for every antenna, whose fields then give the derivatives.

By reciprocity, δΦ(d, s) = Σ_v δχ_v·E_d(v)·E_s(v), so a product with J or Jᴴ takes no further solve.
"""

from functools import partial

import numpy as np

from dctmc_cli.acquisition.transducers import Transducers
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, AntennaFields, Array, Derivatives, Map
from dctmc_cli.numerics.differences import gradient, gradient_transpose
from dctmc_cli.numerics.threads import in_batches, threaded_map
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE
from dctmc_cli.propagators.base import Propagator, Setting
from dctmc_cli.propagators.maxwell.kernel import tensor_of
from dctmc_cli.propagators.spectral.gmres import total_field


def _sharpened(shape: tuple[int, ...], factor: float, means: Array) -> Array:
    """1 − h²∇²/24 of the voxels' means (·, N) is the value at their centres, a symmetric map."""
    bends = gradient_transpose(gradient(means.reshape(-1, *shape))).reshape(means.shape)
    return factor * (means + bends / 24)


class Maxwell(Propagator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._waves: dict[tuple[Transducers, type], Array] = {}
        self._at_centres = self._slope(1.0)

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        return setting.medium.vector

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
            self._waves[side, dtype] = np.array(threaded_map(wave, range(len(side))))
        return self._waves[side, dtype]

    def _solved(self, chi: Array, tolerance: float, side: Transducers) -> Array:
        """The total fields (count, 3, N) of those antennas."""
        at, single = self.setting, tolerance >= SINGLE_PRECISION_TOLERANCE
        dtype: type = np.complex64 if single else complex
        green, goal = tensor_of(at, dtype), max(tolerance, TIGHTEST_TOLERANCE)
        potential: Array = np.array([chi.reshape(at.grid.shape)] * 3, dtype)
        batches = in_batches(self._incident(side, dtype), 3 * int(np.prod(green.padded)))
        totals = threaded_map(lambda waves: total_field(green, potential, waves, goal), batches)
        return np.concatenate(totals).reshape(len(side), 3, -1)

    def _read(self, waves: Array, chi: Array, fields: Array) -> Array:
        """Σ waves·χ·fields (detectors, sources)."""
        size, at = np.abs(chi).max() or 1.0, self.setting
        induced = ((chi / size).astype(fields.dtype) * fields).reshape(len(fields), -1)
        products = waves.reshape(len(waves), -1) @ induced.T
        return size * at.survey.emitters.unit(at.grid) * products.astype(complex)

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        survey, centred = self.setting.survey, self._at_centres(chi)
        lit = self._solved(centred, tolerance, survey.emitters)
        return self._read(self._incident(survey.receivers, lit.dtype.type), centred, lit)

    def antenna_fields(self, chi: Array, tolerance: float) -> AntennaFields:
        at, centred = self.setting, self._at_centres(chi)
        lit = self._solved(centred, tolerance, at.survey.emitters)
        same = at.survey.monostatic
        seen = lit if same else self._solved(centred, tolerance, at.survey.receivers)
        return AntennaFields(
            self._read(self._incident(at.survey.receivers, lit.dtype.type), centred, lit),
            seen,
            lit,
            self._slope(at.survey.emitters.unit(at.grid)),
        )

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        value, seen, lit, slope = self.antenna_fields(chi, tolerance)

        def vjp(residual: Array) -> Array:
            size = np.abs(residual).max() or 1.0
            mixed = np.tensordot((residual.conj() / size).astype(lit.dtype).T, seen, 1)
            products = np.einsum("scn,scn->n", mixed, lit).astype(complex)
            return np.array([size * slope(products).conj(), np.zeros(len(chi))])

        return Derivatives(
            value, lambda step: self._read(seen, self._at_centres(step[0]), lit), vjp
        )
