"""One complex gain for each frequency: the pulse, and whatever all channels share."""

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.instrument.block import Block, Term, as_real, complex_terms
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array


class Pulse(Block):
    """θ holds the gains' logarithms. The direct wave fixes their scale against the image's."""

    basic = True

    @property
    def size(self) -> int:
        return 2 * self.f.size

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        return complex_terms(self.f, self.f.size)

    def deviation(self) -> float:
        """The recording's unit is arbitrary."""
        return np.inf

    def solved(self, sample: Sample, model: Array) -> Array:
        """The size is a ratio of norms: least squares would shrink it where the model is poor."""
        seen = ~sample.held_out
        overlap = sample.frequency_sums(seen * sample.recorded * model.conj())
        recorded, modelled = (
            sample.frequency_sums(seen * np.abs(field) ** 2) for field in (sample.recorded, model)
        )
        ratio = np.divide(
            recorded, modelled, out=np.ones(len(overlap)), where=recorded * modelled > 0
        )
        return as_real(np.log(ratio) / 2 + 1j * np.angle(overlap))
