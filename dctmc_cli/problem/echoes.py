"""Data with no direct wave, beside single scattering: what migration and its verdict share.

    Φ_f = w_f·b_f(χ)

b is the singly scattered field, and w the pulse's spectrum. χ is complex, and its magnitude is the
envelope. JᴴJ is held as its diagonal, the illumination.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem

#: DIMMEST times the median illumination is added to each voxel's, so that a dark voxel stays quiet.
DIMMEST = 0.01


def energies(field: Array) -> Array:
    """‖field‖² (frequencies,)."""
    return np.sum(np.abs(field) ** 2, axis=(1, 2))


class Echoes:
    """Its arrays are (frequencies, detectors, sources), from the lowest frequency up and in the
    survey's own order. `field` is zero off the `measured` entries, of which some are `held` out."""

    def __init__(self, problem: Problem) -> None:
        data, held_out = problem.loss.measurements, problem.loss.held_out
        (rows, columns), self.grid = data.survey.order, problem.grid
        bands = np.array(data.with_signal, int)
        self.entries, self.survey = np.ix_(bands, rows, columns), data.survey.subset(columns, rows)
        self._forward = problem.operator.subset(columns, bands, rows)
        self.operator = self._forward.reflections()
        scattered = data.scattered[self.entries]
        self.field, self.measured = np.nan_to_num(scattered), ~np.isnan(scattered)
        self.held = self.measured & (False if held_out is None else held_out[rows][:, columns])

    @classmethod
    def of(cls, problem: Problem) -> "Echoes":
        if "echoes" not in problem.cache:
            problem.cache["echoes"] = cls(problem)
        return problem.cache["echoes"]

    @cached_property
    def first_pulse(self) -> Array:
        """Of zero phase, and in proportion to each frequency's data over a point's own echo."""
        middle = replace(self.grid, shape=(1,) * self.grid.ndim)
        point = replace(self._forward, grid=middle).reflections()(np.ones(1))
        return np.sqrt(energies(self.field) / np.maximum(energies(self.measured * point), 1e-300))

    @cached_property
    def illumination(self) -> Array:
        """The diagonal (N,) of JᴴJ."""
        found = self.operator.illumination(self.measured * self.first_pulse[:, None, None] ** 2)
        return found + DIMMEST * np.median(found) + 1e-300

    def pulse(self, born: Array, used: Array) -> Array:
        """The w (frequencies,) with which the field `born` fits the `used` entries best."""
        products = np.sum(used * born.conj() * self.field, axis=(1, 2))
        return products / np.maximum(energies(used * born), 1e-300)

    def fitted(self, chi: Array) -> tuple[Array, Array, float]:
        """For χ (N,): its best pulse, its field with that pulse, and the relative misfit."""
        born = self.operator(chi)
        pulse = self.pulse(born, self.measured)
        field = pulse[:, None, None] * born
        left = np.linalg.norm(self.field - self.measured * field)
        return pulse, field, float(left / np.linalg.norm(self.field))

    def migrated(self, pulse: Array, field: Array) -> Array:
        """Jᴴ·field (N,), for that pulse."""
        return self.operator.adjoint(pulse.conj()[:, None, None] * field)
