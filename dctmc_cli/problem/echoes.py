"""Data with no direct wave, beside single scattering: what migration and its verdict share.

    Φ_f = w_f·b_f(χ)

b is the singly scattered field, and w the pulse's spectrum. χ is complex, and its magnitude is the
envelope. Only the stretch of each trace that the grid could have caused is kept, less the echoes of
strong reflectors outside the grid.
"""

from functools import cached_property

import numpy as np

from dctmc_cli.data.echoes import EchoTraces, energies, sampled
from dctmc_cli.data.outsiders import from_the_grid
from dctmc_cli.model.background import Background
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Problem

#: DIMMEST times the median strength is added to each voxel's, so that a dark voxel stays quiet.
DIMMEST = 0.1
#: The strength is a mean over at most TRANSDUCERS evenly spaced receivers, and as many sources.
TRANSDUCERS = 32


def over_peak(image: Array) -> Array:
    return image / (np.abs(image).max() or 1)


class Echoes:
    """Its fields are (pairs, frequencies), as those of its `traces`. `everyone` has the numbers of
    all the pairs, and `held` marks those that are held out."""

    def __init__(self, problem: Problem) -> None:
        loss, self.grid = problem.loss, problem.grid
        self.traces = traces = EchoTraces.of(loss.measurements, loss.record)
        gate, self.field = from_the_grid(traces, problem.grid)
        self.gate = gate
        self.everyone = np.arange(len(traces.pairs))
        self.held = np.zeros(len(self.everyone), bool)
        if loss.held_out is not None:
            self.held[traces.places[loss.held_out & (traces.places >= 0)]] = True
        self.operator = problem.operator.delays(traces.pairs, traces.k, gate.span, gate.window)

    @classmethod
    def of(cls, problem: Problem) -> "Echoes":
        if "echoes" not in problem.cache:
            problem.cache["echoes"] = cls(problem)
        return problem.cache["echoes"]

    def born(self, chi: Array, among: Array) -> Array:
        """b of χ (N,) on the numbered pairs, and zero where nothing was measured."""
        return self.operator(chi, among) * self.traces.measured[among]

    def chance(self, field: Array, among: Array) -> Array:
        """The mean power (N,) of delay-and-sum of the numbered pairs, if each had a random sign."""
        some = sampled(among)
        return self.operator.incoherent_sum(field[some], some) * (len(among) / len(some))

    @cached_property
    def plain(self) -> Array:
        """The image (N,) of delay-and-sum."""
        return self.operator.delay_and_sum(self.field, self.everyone)

    @cached_property
    def clutter(self) -> Array:
        """The power (N,) that chance would give that image."""
        return self.chance(self.field, self.everyone)

    @cached_property
    def strength(self) -> Array:
        """The size (N,) of each voxel's echo, over the median."""
        survey, points = self.traces.pairs.survey, self.grid.points()
        background, found = Background(complex(self.traces.k.mean())), np.ones(len(points))
        for side in (survey.receivers, survey.emitters):
            some = side[evenly(len(side), TRANSDUCERS)]
            for voxels in voxel_blocks(np.arange(len(points)), len(some)):
                powers = some.power(background, points[voxels], 2 * np.pi / background.k.real)
                found[voxels] *= np.sqrt(powers).mean(axis=0)
        return found / (np.median(found) or 1) + DIMMEST

    def fitted(self, chi: Array, among: Array) -> tuple[Array, float]:
        """The field of χ (N,) on the numbered pairs, with its best pulse, and its misfit."""
        born, recorded = self.born(over_peak(chi), among), self.field[among]
        pulse = np.vecdot(born.T, recorded.T) / np.maximum(energies(born), 1e-300)
        field = pulse.astype(np.complex64) * born
        left = energies(recorded - field).sum() / (energies(recorded).sum() or 1)
        return field, float(np.sqrt(left))

    @cached_property
    def plain_fit(self) -> tuple[Array, float]:
        """`fitted` of delay-and-sum, on the pairs that stand for all. All would cost more than the
        image."""
        return self.fitted(self.plain, self.traces.some)

    def is_plain(self, chi: Array) -> bool:
        """Whether χ (N,) is the image of delay-and-sum."""
        return np.allclose(chi, over_peak(self.plain))
