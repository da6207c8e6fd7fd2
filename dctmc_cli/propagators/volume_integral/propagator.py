"""Φ = A (I − DΓ)⁻¹ D B, with its derivatives from the total fields of the shots."""

from functools import cached_property, partial

import numpy as np

from dctmc_cli.acquisition.survey import Coupling
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.model.polarizability import polarizability, polarizability_slope
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, AntennaFields, Array, Derivatives
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.base import Propagator, Setting
from dctmc_cli.propagators.volume_integral.interaction import Interaction
from dctmc_cli.propagators.volume_integral.scatterer import Scatterer

#: `field` solves max(8, BATCH_ENTRIES/voxels) shots at a time.
BATCH_ENTRIES = 2**24
#: For a field that is repeated, A and B are kept while they have at most KEPT_ENTRIES together.
KEPT_ENTRIES = 2**22


class VolumeIntegral(Propagator):
    has_matrices = True
    _sides: tuple[Coupling, Array] | None = None

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        return setting.medium.scalar

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        """Only the voxels that are not empty take part."""
        at, voxels = self.setting, np.flatnonzero(chi)
        field = np.zeros(at.survey.shape, complex)
        if not len(voxels):
            return field
        alpha = polarizability(chi[voxels], at.background.self_term(at.grid))
        gamma = Interaction(at.kh, at.grid.indices(voxels))
        gamma.compiled = at.backend.repeated
        scatterer = Scatterer(gamma, alpha, field.shape[1], tolerance, at.backend)
        small = at.survey.has_matrix and at.grid.size * sum(field.shape) <= KEPT_ENTRIES
        if at.backend.repeated and small:
            seen, sent = at.memo.get((at.survey, at.grid, at.k), self._rows)
            return seen[:, voxels] @ (alpha * scatterer.total(sent.take(voxels, axis=1))).T
        coupling = at.survey.coupling(at.background, at.grid, voxels, None)
        batch = max(8, BATCH_ENTRIES // len(voxels))
        for start in range(0, field.shape[1], batch):
            shots = slice(start, start + batch)
            incident = at.survey.subset(shots).source_rows(at.background, at.grid, voxels)
            field[:, shots] = coupling.read(alpha * scatterer.total(incident), shots)
        return field

    def _rows(self) -> tuple[Array, Array]:
        """A and Bᵀ on the whole grid."""
        at = self.setting
        whole = at.background, at.grid, np.arange(at.grid.size)
        return at.survey.detector_rows(*whole), at.survey.source_rows(*whole)

    @cached_property
    def _gamma(self) -> Interaction:
        grid = self.setting.grid
        return Interaction(self.setting.kh, grid.indices(np.arange(grid.size)))

    def _coupled(self, dtype: type) -> tuple[Coupling, Array]:
        """A, and Bᵀ in units of h."""
        at, voxels = self.setting, np.arange(self.setting.grid.size)
        if self._sides is None or self._sides[1].dtype != dtype:
            unit = at.survey.emitters.unit(at.grid)
            rows: list[Array] = threaded_map(
                lambda block: (at.survey.source_rows(at.background, at.grid, block) / unit).astype(
                    dtype
                ),
                voxel_blocks(voxels, len(at.survey.sources)),
            )
            self._sides = at.survey.coupling(at.background, at.grid, voxels, dtype), np.hstack(rows)
        return self._sides

    @cached_property
    def _incident(self) -> tuple[Array, Array]:
        """A and Bᵀ in units of h and in single precision."""
        at, voxels = self.setting, np.arange(self.setting.grid.size)
        seen = at.survey.detector_rows(at.background, at.grid, voxels).astype(np.complex64)
        return seen, seen if at.survey.monostatic else self._coupled(np.complex64)[1]

    def antenna_fields(self, chi: Array, tolerance: float) -> AntennaFields:
        at, s = self.setting, self.setting.background.self_term(self.setting.grid)
        alpha, (reading, sent) = polarizability(chi, s).astype(np.complex64), self._incident
        count = len(sent) + len(reading) * (reading is not sent)
        unit = at.survey.emitters.unit(at.grid)
        scatterer = Scatterer(self._gamma, alpha, count, tolerance, at.backend)
        lit = scatterer.total(sent).astype(np.complex64)
        seen = lit if reading is sent else scatterer.total(reading).astype(np.complex64)
        value = unit * (reading @ (alpha * lit).T).astype(complex)
        slope = unit * polarizability_slope(chi, s)
        return AntennaFields(value, seen[:, None], lit[:, None], partial(np.multiply, slope))

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        at, s = self.setting, self.setting.background.self_term(self.setting.grid)
        dtype: type = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.complex128
        (coupling, incident), monostatic = self._coupled(dtype), at.survey.monostatic
        alpha: Array = polarizability(chi, s).astype(dtype)
        unit = at.survey.emitters.unit(at.grid)
        solves = len(incident) * (1 if monostatic else 2)
        scatterer = Scatterer(self._gamma, alpha, solves, tolerance, at.backend.within(0))
        fields, slope = scatterer.total(incident), polarizability_slope(chi, s)

        def jvp(step: Array) -> Array:
            moments = (slope * step[0]).astype(dtype) * fields
            if monostatic:
                return unit * (fields @ moments.T).astype(complex)
            moments += alpha * scatterer.total(scatterer.radiate(moments))
            return unit * coupling.read(moments).astype(complex)

        def vjp(residual: Array) -> Array:
            size = np.abs(residual).max() or 1.0
            mixing: Array = (residual.conj() / size).astype(dtype)
            adjoint = mixing.T @ fields if monostatic else scatterer.total(coupling.send(mixing))
            by_chi = unit * size * slope * np.einsum("sn,sn->n", adjoint, fields)
            return np.array([by_chi.conj(), np.zeros(len(chi))])

        return Derivatives(unit * coupling.read(alpha * fields).astype(complex), jvp, vjp)
