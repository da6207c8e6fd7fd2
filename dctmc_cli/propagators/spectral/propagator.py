"""Φ and its derivatives, a batch of shots at a time. No shot's field outlives its own work."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.arrays import fetched, is_complex
from dctmc_cli.numerics.convolution import BoxConvolution, padded_lengths
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE
from dctmc_cli.propagators.base import Footprint, Propagator, Setting, Weigh
from dctmc_cli.propagators.spectral.gmres import HELD_FIELDS, total_field
from dctmc_cli.propagators.spectral.kernel import green_convolution
from dctmc_cli.propagators.spectral.mesh import Potential, mesh_for
from dctmc_cli.propagators.spectral.readout import Layout, Readout

#: A descent's gradient is solved to the tolerance min(ROUGHER·tolerance, ROUGHEST).
ROUGHER, ROUGHEST = 10, 0.1


@dataclass(frozen=True, eq=False)
class Geometry:
    """What all shots and all images of a frequency share."""

    mesh: Grid
    potential: Potential
    green: BoxConvolution
    dtype: type


def _footprint(at: Setting, mesh: Grid, held: float = 0.0) -> Footprint:
    """A gradient keeps two fields beside the solve's. Moving receivers are read shot by shot."""
    points, most = math.prod(padded_lengths(mesh.shape)), 1 if at.survey.moving else at.shots
    return Footprint(8 * (held + points), 8 * (HELD_FIELDS + 2) * mesh.size, points, most)


class Shots:
    """Those of a setting, in one medium. Fields are over `unit`, so that single precision holds
    them. They stay on the setting's device, and only readings go to the host."""

    def __init__(self, at: Setting, chi: Array, density: Array | None, tolerance: float) -> None:
        single, mesh, device = tolerance >= SINGLE_PRECISION_TOLERANCE, mesh_for(at), at.device
        real, dtype = (np.float32, np.complex64) if single else (float, complex)
        self.own: Geometry = at.memo.get(
            (at.k, at.grid, mesh, dtype, device),
            lambda: Geometry(
                mesh,
                Potential(at.grid, mesh, at.k),
                green_convolution(at.k * mesh.spacing, mesh.shape, dtype, device),
                dtype,
            ),
        )
        self.at, self.tolerance = at, max(tolerance, TIGHTEST_TOLERANCE)
        self.unit = at.survey.emitters.unit(mesh)
        self.potential = self.own.potential(
            device.put(chi, dtype if is_complex(chi) else real),
            None if density is None else device.put(density, real),
        )
        self._readout = None if at.survey.moving else self.readout(0)
        self._size = partial(_footprint(at, mesh).batch, device, single)

    def solve(self, incident: Array, tolerance: float = 0.0) -> Array:
        """The total fields (shots, …) of a batch."""
        green, potential = self.own.green, self.potential.value
        return total_field(green, potential, incident, tolerance or self.tolerance)

    def total(self, shots: slice) -> Array:
        at, own = self.at, self.own
        sources = (at.survey.emitters[n : n + 1] for n in range(at.shots)[shots])
        waves = [source.on_lattice(at.k, own.mesh, own.dtype, at.device) for source in sources]
        return self.solve(at.device.xp.stack(waves))

    def readout(self, shot: int) -> Readout:
        """Kept only if it serves every shot."""
        at, receivers = self.at, self.at.survey.shot(shot).receivers
        make = partial(Readout, receivers, at.k, self.own.mesh, self.own.dtype, at.device)
        key = self.own, at.survey.face, type(receivers), receivers.coordinates.tobytes()
        return make() if at.survey.moving else at.memo.get(key, make)

    def columns(self, of: Callable[[Array], Array]) -> Array:
        """The readings (detectors, shots) of the source that each total field induces."""

        def read(shots: slice) -> Array:
            return (self._readout or self.readout(shots.start)).read(of(self.total(shots)))

        return self.unit * np.hstack(self.at.device.map(read, self.at.shots, self._size()))

    def gradient(self, weigh: Weigh, tolerance: float = 0.0, real: bool = False) -> Array:
        """On the device, in double precision, which holds its scale."""
        device, xp, dtype = self.at.device, self.at.device.xp, self.own.dtype

        def part(shots: slice) -> Array:
            fields, readout = self.total(shots), self._readout or self.readout(shots.start)
            residual = weigh(shots, self.unit * readout.read(self.potential.value * fields))
            size = float(np.abs(residual).max()) or 1.0
            fields *= self.solve(readout.send((residual.conj() / size).astype(dtype)), tolerance)
            rows = self.potential.vjp(xp.sum(xp.real(fields) if real else fields, axis=0))
            return (
                size * self.unit * device.put(xp.conj(rows), complex if is_complex(rows) else float)
            )

        return device.sum(part, self.at.shots, self._size())


class Spectral(Propagator):
    voxels_per_wavelength = 3.0
    by_shots = True
    effort = 2e-6

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        wanted = (
            setting.backend.forced == "spectral" or setting.medium.dense or setting.survey.moving
        )
        return wanted and setting.grid.ndim == 3

    def footprint(self) -> Footprint:
        at, mesh = self.setting, mesh_for(self.setting)
        return _footprint(at, mesh, Layout(at.survey.detectors, at.k, mesh).entries)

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
            change = shots.potential.jvp(self.setting.device.put(step, shots.own.dtype))

            def induced(field: Array) -> Array:
                return change * field + potential * shots.solve(shots.own.green(change * field))

            return shots.columns(induced)

        def vjp(residual: Array) -> Array:
            rows = fetched(shots.gradient(lambda shot, _: residual[:, shot]))
            return np.array([rows[0], rows[-1] * (len(rows) > 1)])

        return Derivatives(shots.columns(lambda field: potential * field), jvp, vjp)
