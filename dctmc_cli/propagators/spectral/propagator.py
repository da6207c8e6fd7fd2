"""Φ and its derivatives, a shot at a time. No shot's field outlives its own work."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.convolution import BoxConvolution
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE
from dctmc_cli.propagators.base import Propagator, Setting, Weigh
from dctmc_cli.propagators.spectral.gmres import total_field
from dctmc_cli.propagators.spectral.kernel import green_convolution
from dctmc_cli.propagators.spectral.mesh import Potential, mesh_for
from dctmc_cli.propagators.spectral.readout import Readout

#: Shots are dealt into so many groups, each with a sum of its own, so that no result depends on the
#: threads.
GROUPS = 8
#: A descent's gradient may be this many times less exact than its misfit, and at worst that
#: inexact.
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
        self.at, self.tolerance = at, max(tolerance, TIGHTEST_TOLERANCE)
        self.unit = at.survey.emitters.unit(mesh)
        self.potential = self.own.potential(
            chi.astype(dtype if np.iscomplexobj(chi) else real),
            None if density is None else density.astype(real),
        )

    def solve(self, incident: Array, tolerance: float = 0.0) -> Array:
        incident = incident.astype(self.own.dtype, copy=False)
        return total_field(
            self.own.green, self.potential.value, incident, tolerance or self.tolerance
        )

    def total(self, shot: int) -> Array:
        source = self.at.survey.emitters[shot : shot + 1]
        return self.solve(source.on_lattice(self.at.k, self.own.mesh, self.own.dtype))

    def readout(self, shot: int) -> Readout:
        """Kept only if it serves every shot."""
        at, receivers = self.at, self.at.survey.shot(shot).receivers
        make = partial(Readout, receivers, at.k, self.own.mesh, self.own.dtype)
        key = self.own, at.survey.face, type(receivers), receivers.coordinates.tobytes()
        return make() if at.survey.moving else at.memo.get(key, make)

    def columns(self, of: Callable[[Array], Array]) -> Array:
        """The readings (detectors, shots) of the source that each total field induces."""

        def one(shot: int) -> Array:
            return self.readout(shot).read(of(self.total(shot)).astype(self.own.dtype, copy=False))

        return self.unit * np.column_stack(threaded_map(one, range(self.at.shots)))

    def gradient(self, weigh: Weigh, tolerance: float = 0.0, real: bool = False) -> Array:
        def one(shot: int) -> Array:
            field, readout = self.total(shot), self.readout(shot)
            value = self.unit * readout.read(self.potential.value * field)[:, None]
            residual = weigh(slice(shot, shot + 1), value)[:, 0].conj()
            size = float(np.abs(residual).max()) or 1.0
            sent = readout.send((residual / size).astype(self.own.dtype))
            product = self.solve(sent, tolerance) * field
            rows = self.potential.vjp(product.real if real else product)
            return np.float64(size * self.unit) * rows.conj()

        groups = [range(self.at.shots)[n::GROUPS] for n in range(min(GROUPS, self.at.shots))]
        return np.asarray(sum(threaded_map(lambda shots: sum(map(one, shots)), groups)))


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
