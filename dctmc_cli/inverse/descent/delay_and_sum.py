"""The plain image of echoes: the sum of the traces at the time of each voxel's echo."""

from dataclasses import replace

from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import Iterate, Opening
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.echoes import Echoes, over_peak
from dctmc_cli.problem.problem import Problem


class DelayAndSum:
    """A descent that is done as soon as it begins. Its image has a peak of 1."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def begin(self, opening: Opening) -> Iterate:
        echoes = Echoes.of(self.problem)
        chi, share = over_peak(echoes.plain), echoes.plain_fit[1] ** 2
        left = (share * frequency.energy for frequency in self.problem.frequencies)
        fits = tuple(Fit(value, 0.0, value, value) for value in left)
        return Iterate(Model.of(chi), fits, 0.0, 0.0, 0.0, done=True)

    def resume(self, at: Iterate) -> Iterate:
        return replace(at, done=True)

    step = resume
