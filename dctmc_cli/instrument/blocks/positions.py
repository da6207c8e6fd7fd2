"""Where each transducer really is."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block, Term
from dctmc_cli.instrument.paths import has_paths, paths
from dctmc_cli.numerics import Array

#: The prior's standard deviation of each coordinate, in wavelengths.
PLACEMENT = 0.1


def _rigid_motions(points: Array, scaling: bool) -> Array:
    """An orthonormal basis (count·ndim, ·) of the points' shifts, turns and perhaps scaling."""
    arms, axes = points - points.mean(axis=0), np.eye(points.shape[1])
    motions = [*[arms] * scaling, *(np.broadcast_to(axis, arms.shape) for axis in axes)]
    for i, j in zip(*np.triu_indices(len(axes), 1), strict=True):
        motions.append(np.outer(arms[:, i], axes[j]) - np.outer(arms[:, j], axes[i]))
    return linalg.orth(np.column_stack([m.ravel() / (np.linalg.norm(m) or 1) for m in motions]))


class Positions(Block):
    """θ holds the displacements (points, ndim), times the highest wavenumber.

    A transducer that both sends and receives is one point, and a plane wave none.
    """

    setting, moves = "positions", True

    def __init__(self, data: Measurements) -> None:
        super().__init__(data)
        survey = data.survey
        self._separate = not (survey.plane_waves or survey.monostatic)
        self._points = np.vstack([survey.detectors, *[survey.sources] * self._separate])
        self._unit = 1 / data.wavenumbers.real.max()

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return has_paths(data, immersed)

    @property
    def size(self) -> int:
        return self._points.size

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        (lengths, directions), ndim = paths(survey), survey.ndim
        slope, ends = 1j * wavenumbers[self.f], [(self.d, 1)]
        if not survey.plane_waves:
            slope = slope - (ndim - 1) / (2 * np.where(lengths > 0, lengths, np.inf))
            ends.append((self.s + self.d.size * self._separate, -1))
        return [
            (ndim * point + axis, sign * self._unit * slope * directions[..., axis])
            for point, sign in ends
            for axis in range(ndim)
        ]

    def deviation(self) -> float:
        return 2 * np.pi * PLACEMENT

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        """The image would follow a shift or a turn of them all, and the wave speed their scale."""
        return sparse.csc_array(_rigid_motions(self._points, "wave-speed" in beside))

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        points = self._points + self._unit * values.reshape(self._points.shape)
        detectors, sources = np.split(points, [self.d.size])
        if not self._separate:
            sources = survey.sources if survey.plane_waves else detectors
        return replace(survey, sources=sources, detectors=detectors), wavenumbers
