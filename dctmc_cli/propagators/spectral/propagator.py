"""Φ and its derivatives, a batch of shots at a time. No shot's field outlives its own work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.convolution import BoxConvolution
from dctmc_cli.numerics.threads import in_batches, threaded_map
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE
from dctmc_cli.propagators.base import Propagator, Setting, Weigh
from dctmc_cli.propagators.spectral.gmres import total_field
from dctmc_cli.propagators.spectral.kernel import green_convolution
from dctmc_cli.propagators.spectral.mesh import Potential, mesh_for
from dctmc_cli.propagators.spectral.readout import Readout

#: Shots are summed in GROUPS separate groups, so that no result depends on the number of threads.
GROUPS = 8
#: A descent's gradient is solved to the tolerance min(ROUGHER·tolerance, ROUGHEST).
ROUGHER, ROUGHEST = 10, 0.1


@dataclass(frozen=True, eq=False)
class Geometry:
    """What all shots and all images of a frequency share."""

    mesh: Grid
    potential: Potential
    green: BoxConvolution
    dtype: type


class Shots:
    """Those of a setting, in one medium. Fields are over `unit`, so that single precision holds
    them."""

    def __init__(self, at: Setting, chi: Array, density: Array | None, tolerance: float) -> None:
        single, mesh = tolerance >= SINGLE_PRECISION_TOLERANCE, mesh_for(at)
        real, dtype = (np.float32, np.complex64) if single else (float, complex)
        self.own: Geometry = at.memo.get(
            (at.k, at.grid, mesh, dtype),
            lambda: Geometry(
                mesh,
                Potential(at.grid, mesh, at.k),
                green_convolution(at.k * mesh.spacing, mesh.shape, dtype),
                dtype,
            ),
        )
        self.batches = partial(in_batches, points=int(np.prod(self.own.green.padded)))
        self.at, self.tolerance = at, max(tolerance, TIGHTEST_TOLERANCE)
        self.unit = at.survey.emitters.unit(mesh)
        self.potential = self.own.potential(
            chi.astype(dtype if np.iscomplexobj(chi) else real),
            None if density is None else density.astype(real),
        )

    def solve(self, incident: Sequence[Array] | Array, tolerance: float = 0.0) -> Array:
        """The total fields (shots, …) of a batch."""
        batch: Array = np.asarray(incident, self.own.dtype)
        return total_field(self.own.green, self.potential.value, batch, tolerance or self.tolerance)

    def total(self, shots: range) -> Array:
        sources = (self.at.survey.emitters[n : n + 1] for n in shots)
        return self.solve([s.on_lattice(self.at.k, self.own.mesh, self.own.dtype) for s in sources])

    def readout(self, shot: int) -> Readout:
        """Kept only if it serves every shot."""
        at, receivers = self.at, self.at.survey.shot(shot).receivers
        make = partial(Readout, receivers, at.k, self.own.mesh, self.own.dtype)
        key = self.own, at.survey.face, type(receivers), receivers.coordinates.tobytes()
        return make() if at.survey.moving else at.memo.get(key, make)

    def columns(self, of: Callable[[Array], Array]) -> Array:
        """The readings (detectors, shots) of the source that each total field induces."""

        def read(shots: range) -> Array:
            induced: Array = of(self.total(shots)).astype(self.own.dtype, copy=False)
            return np.array([self.readout(n).read(v) for n, v in zip(shots, induced, strict=True)])

        return self.unit * np.vstack(threaded_map(read, self.batches(range(self.at.shots)))).T

    def gradient(self, weigh: Weigh, tolerance: float = 0.0, real: bool = False) -> Array:
        def send(shot: int, field: Array) -> tuple[Array, float]:
            readout = self.readout(shot)
            value = self.unit * readout.read(self.potential.value * field)[:, None]
            residual = weigh(slice(shot, shot + 1), value)[:, 0].conj()
            size = float(np.abs(residual).max()) or 1.0
            return readout.send((residual / size).astype(self.own.dtype)), size

        def part(shots: range) -> Array | int:
            fields = self.total(shots)
            sent, sizes = zip(*map(send, shots, fields), strict=True)
            products = self.solve(sent, tolerance) * fields
            rows = map(self.potential.vjp, products.real if real else products)
            return sum(
                np.float64(s * self.unit) * r.conj() for s, r in zip(sizes, rows, strict=True)
            )

        count = self.at.shots
        groups = [self.batches(range(n, count, GROUPS)) for n in range(min(GROUPS, count))]
        return np.asarray(sum(threaded_map(lambda batches: sum(map(part, batches)), groups)))


class Spectral(Propagator):
    voxels_per_wavelength = 3.0
    by_shots = True

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        wanted = (
            setting.backend.forced == "spectral" or setting.medium.dense or setting.survey.moving
        )
        return wanted and setting.grid.ndim == 3

    def error(self, chi: Array) -> float:
        """0.02·(4/nodes to a wavelength)³: the series' for a sphere six wavelengths wide."""
        nodes = self.setting.background.period / mesh_for(self.setting).spacing
        return float(0.02 * (4 / nodes) ** 3)

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        shots = Shots(self.setting, chi, density, tolerance)
        return shots.columns(lambda field: shots.potential.value * field)

    def gradient(
        self, chi: Array, density: Array | None, tolerance: float, weigh: Weigh, real: bool
    ) -> Array:
        shots = Shots(self.setting, chi, density, tolerance)
        return shots.gradient(weigh, min(ROUGHER * tolerance, ROUGHEST), real)

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        """No field is held: each product solves again."""
        shots = Shots(self.setting, chi, density, tolerance)
        potential = shots.potential.value

        def jvp(step: Array) -> Array:
            change = shots.potential.jvp(step).astype(shots.own.dtype)

            def induced(field: Array) -> Array:
                return change * field + potential * shots.solve(shots.own.green(change * field))

            return shots.columns(induced)

        def vjp(residual: Array) -> Array:
            rows = shots.gradient(lambda shot, _: residual[:, shot])
            return np.array([rows[0], rows[-1] * (len(rows) > 1)])

        return Derivatives(shots.columns(lambda field: potential * field), jvp, vjp)
