"""A wave speed that drifts steadily from the first shot to the last, as a bath warms."""

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block, Term
from dctmc_cli.instrument.paths import has_paths, paths
from dctmc_cli.numerics import Array

#: The prior's standard deviation of Δc/c from the first shot to the last.
DEVIATION = 0.01


class Drift(Block):
    """θ is the relative rise of the wavenumbers over the whole scan; its middle is the gauge.

    So small a change only delays each wave in proportion to its path.
    """

    setting, size = "drift", 1

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return has_paths(data, immersed) and data.survey.shape[1] > 2

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        progress = self.s / (self.s.size - 1) - 0.5
        return [
            (0, 1j * self.data.wavenumbers.real[self.f] * paths(self.data.survey)[0] * progress)
        ]

    def deviation(self) -> float:
        return DEVIATION
