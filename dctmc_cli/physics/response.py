"""Φ of an image on the whole grid with its derivative: all that a first-order method asks for."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.backend import Backend
from dctmc_cli.physics.forward import Scatterer, scattered_field
from dctmc_cli.physics.green import self_term
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.interaction import Interaction
from dctmc_cli.physics.krylov import SINGLE_PRECISION_TOLERANCE
from dctmc_cli.physics.medium import Medium
from dctmc_cli.physics.polarizability import polarizability, polarizability_slope
from dctmc_cli.physics.rim import RimModel
from dctmc_cli.physics.section import TAPS, SectionModel, long_waves
from dctmc_cli.physics.survey import Survey, voxel_blocks
from dctmc_cli.physics.threads import threaded_map

#: A frequency gets a grid of its own if that is this much coarser, and the user's is this large.
COARSER, WORTH_COARSENING = 1.25, 10_000
#: A coarser mesh keeps k·h under this, since its medium may be slower than the background.
COARSEST_MESH = 0.7
#: With this many times more detectors than sources, solving for the sources' fields is quicker,
#: while A has fewer entries than that.
LOPSIDED, VOLUME_ENTRIES = 6, 2 * 10**7


class Model(Protocol):
    def respond(self, chi: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        """Φ (detectors, sources) of χ (N,), and the map from R of that shape to JᴴR (N,).

        Iterative solves stop at the relative residual `tolerance`.
        """


class VolumeModel:
    """Responses from the total field of every source, in single precision."""

    def __init__(self, grid: Grid, survey: Survey, k: complex, backend: Backend) -> None:
        self.backend = backend
        self.monostatic = survey.monostatic
        self.self_term = self_term(k * grid.spacing, grid.ndim)
        voxels = np.arange(grid.size)
        self.gamma = Interaction(k * grid.spacing, grid.indices(voxels))
        # With B in units of h too, single precision cannot overflow.
        self.scale = 1.0 if survey.plane_waves else grid.spacing**-grid.ndim
        blocks = voxel_blocks(voxels, max(len(survey.sources), len(survey.detectors)))

        def rows(of: Callable[[complex, Grid, Array], Array], scale: float) -> Array:
            parts = threaded_map(lambda b: (of(k, grid, b) / scale).astype(np.complex64), blocks)
            return np.concatenate(parts, axis=1)

        self.seeing = rows(survey.detector_rows, 1.0)
        self.lighting = self.seeing if self.monostatic else rows(survey.source_rows, self.scale)

    def respond(self, chi: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        alpha = polarizability(chi, self.self_term).astype(np.complex64)
        tolerance = max(tolerance, SINGLE_PRECISION_TOLERANCE)
        solves = len(self.lighting) * (1 if self.monostatic else 2)
        scatterer = Scatterer(self.gamma, alpha, solves, tolerance, self.backend)
        fields = scatterer.total(self.lighting)

        def pull(residual: Array) -> Array:
            size = np.abs(residual).max() or 1.0
            mixing = (residual.conj().T / size).astype(np.complex64)
            adjoint = mixing @ fields if self.monostatic else scatterer.total(mixing @ self.seeing)
            slope = self.scale * size * polarizability_slope(chi, self.self_term)
            return (slope * np.einsum("sn,sn->n", adjoint, fields)).conj()

        return self.scale * (self.seeing @ (alpha * fields).T).astype(complex), pull


class CoarseModel:
    """The sparse path on voxels `factor` times as wide, which keep the long waves of χ."""

    def __init__(self, grid: Grid, survey: Survey, k: complex, factor: float) -> None:
        shape = tuple(int(n / factor) + TAPS for n in grid.shape)
        self.grid = Grid(shape, factor * grid.spacing, grid.center)
        self.shape, self.weights = grid.shape, []
        for coarse, fine in zip(self.grid.axes(), grid.axes(), strict=True):
            weights = long_waves(coarse, fine)
            self.weights.append(weights / (factor * weights.sum(axis=0)))
        self._build = lambda: RimModel(self.grid, survey, k)

    @cached_property
    def _model(self) -> RimModel:
        return self._build()

    def respond(self, chi: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        x, y = self.weights
        field, pull = self._model.respond((x @ chi.reshape(self.shape) @ y.T).ravel(), tolerance)
        return field, lambda residual: (x.T @ pull(residual).reshape(self.grid.shape) @ y).ravel()


def model_for(grid: Grid, survey: Survey, k: complex, highest: complex, backend: Backend) -> Model:
    """No frequency gets fewer voxels to a wavelength than the `highest` has on the user's grid."""
    if not backend.has_stencil(k * grid.spacing, grid.shape):
        return VolumeModel(grid, survey, k, backend.within(0))
    many = len(survey.detectors)
    if many > LOPSIDED * len(survey.sources) and many * grid.size < VOLUME_ENTRIES:
        return VolumeModel(grid, survey, k, backend.within(np.inf))
    factor = min(highest.real / k.real, min(grid.shape) / (4 * TAPS))
    if factor >= COARSER and grid.size >= WORTH_COARSENING:
        coarse = CoarseModel(grid, survey, k, factor)
        # Beside a transducer, the field changes faster than the wavelength says.
        if not coarse.grid.holds(survey.positions).any():
            return coarse
    return RimModel(grid, survey, k)


class Response:
    """Φ at one frequency in any medium, with its derivative by the image's χ and ρ."""

    def __init__(
        self,
        grid: Grid,
        survey: Survey,
        k: complex,
        highest: complex,
        backend: Backend,
        medium: Medium,
    ) -> None:
        self._factors = medium.absorption.factors(k) if medium.absorption else None
        if medium.scalar:
            self.model: Model | SectionModel = model_for(grid, survey, k, highest, backend)
            return
        factor = min(
            min(highest.real, COARSEST_MESH / grid.spacing) / k.real, min(grid.shape) / (4 * TAPS)
        )
        # A mean of ρ is right only across an interface, so it is not spread over wider voxels.
        if factor < COARSER or grid.size < WORTH_COARSENING or medium.te or medium.dense:
            factor = 1.0
        self.model = SectionModel(grid, survey, k, medium, factor)

    def __call__(
        self, chi: Array, density: Array | None, tolerance: float
    ) -> tuple[Array, Callable[[Array], Array]]:
        """Φ, and the map from R to JᴴR: a row (N,) for χ, and on a mesh a second one for ρ."""
        if self._factors:
            chi = self._factors[0] * chi + self._factors[1] * chi.conj()
        if isinstance(self.model, SectionModel):
            field, own = self.model.respond(chi, density)
        else:
            field, own = self.model.respond(chi, tolerance)

        def pull(residual: Array) -> Array:
            rows = np.atleast_2d(own(residual))
            if self._factors:
                rows[0] = np.conj(self._factors[0]) * rows[0] + self._factors[1] * rows[0].conj()
            return rows

        return field, pull


def field_in(
    medium: Medium,
    grid: Grid,
    chi: Array,
    density: Array | None,
    survey: Survey,
    k: complex,
    backend: Backend,
    tolerance: float,
) -> Array:
    """Φ (detectors, sources) of an image: the total field less G₀, whatever the medium."""
    chi = medium.absorption.at(k, chi) if medium.absorption else chi
    if medium.scalar:
        return scattered_field(grid, chi, survey, k, backend, tolerance)
    model = SectionModel(grid, survey, k, medium)
    return model.respond(chi.ravel(), None if density is None else density.ravel())[0]
