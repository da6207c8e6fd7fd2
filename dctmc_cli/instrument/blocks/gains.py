"""A complex gain for each transducer, the same at all frequencies."""

from scipy import sparse

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.instrument.block import Block, Term, complex_terms, means
from dctmc_cli.numerics import Array


class Gains(Block):
    """θ holds the logarithms, the detectors' before the sources'. Their means are the pulse's."""

    @property
    def size(self) -> int:
        return 2 * (self.d.size + self.s.size)

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        count = self.size // 2
        return complex_terms(self.d, count) + complex_terms(self.d.size + self.s, count)

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        return means([self.d.size, self.s.size] * 2)
