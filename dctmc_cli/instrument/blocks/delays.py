"""A delay for each transducer, as from its cable or its trigger."""

from scipy import sparse

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block, Term, means
from dctmc_cli.numerics import Array


class Delays(Block):
    """θ holds their phases at the highest frequency. Their means are the pulse's."""

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        """At one frequency a delay is a gain."""
        return len(data.wavenumbers) > 1

    @property
    def size(self) -> int:
        return self.d.size + self.s.size

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        k = self.data.wavenumbers.real
        turn = 1j * k[self.f] / k.max()
        return [(self.d, turn), (self.d.size + self.s, turn)]

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        return means([self.d.size, self.s.size])
