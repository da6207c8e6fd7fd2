"""The bulk's μa and μs′, for diffuse light that has no reference scan."""

from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block, Term
from dctmc_cli.numerics import Array


class Bulk(Block):
    """θ holds the logarithms of the true coefficients over the imported ones. Steady light tells
    only their product, so there it is μa alone."""

    moves = True

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return isinstance(data.survey, FibreSurvey) and not data.survey.attenuators

    @property
    def size(self) -> int:
        return 1 + bool(self.data.wavenumbers.real.any())

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        slopes = np.array([survey.bulk_slopes(complex(k)) for k in wavenumbers])
        return [(number, slopes[:, number]) for number in range(self.size)]

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        assert isinstance(survey, FibreSurvey)
        true = survey.tissue.changed(values)
        return replace(survey, tissue=true), true.wavenumbers(survey.tissue.hertz(wavenumbers))
