"""A complex gain for each transducer at each frequency."""

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.gains import rough_gains
from dctmc_cli.instrument.block import Block, Term, as_real, complex_terms, means
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array

#: No gain is taken as under FAINTEST times the typical one: its channel would be dead.
FAINTEST = 1e-4


def _logarithms(gains: Array) -> Array:
    """Of the gains over the typical one."""
    sizes = np.abs(gains) / (np.median(np.abs(gains)) or 1)
    phases = np.angle(gains * np.sign(gains).sum().conj())
    return np.log(np.maximum(sizes, FAINTEST)) + 1j * phases


class Responses(Block):
    """θ holds the logarithms (frequencies, detectors + sources). Their means are the pulse's."""

    includes = ("gains", "delays")

    @property
    def size(self) -> int:
        return 2 * self.f.size * (self.d.size + self.s.size)

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        first, count = self.f * (self.d.size + self.s.size), self.size // 2
        return complex_terms(first + self.d, count) + complex_terms(
            first + self.d.size + self.s, count
        )

    def deviation(self) -> float:
        """A phase may be anything."""
        return np.pi

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        return means([self.d.size, self.s.size] * 2 * self.f.size)

    def solved(self, sample: Sample, model: Array) -> Array:
        frequency, detector, source = sample.entries
        found = np.zeros((self.f.size, self.d.size + self.s.size), complex)
        for index in np.unique(frequency):
            chosen = (frequency == index) & ~sample.held_out
            pairs = detector[chosen], source[chosen]
            matrices = np.zeros((2, self.d.size, self.s.size), complex)
            matrices[:, *pairs] = sample.recorded[chosen], model[chosen]
            sides = zip(rough_gains(*matrices), pairs, (0, self.d.size), strict=True)
            for gains, numbers, first in sides:
                if len(live := np.unique(numbers)):
                    found[index, first + live] = _logarithms(gains[live])
        return as_real(found.ravel())
