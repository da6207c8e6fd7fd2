"""A block of the instrument's parameters: their prior, their gauge, and what they do to the data.

The parameters θ (size,) are real, and zero for a perfect instrument. The usual block multiplies the
total field by exp(Σ θ[number]·coefficient) over its `terms`, which gives both the map and its
derivative. A block that `moves` the transducers or the camera is part of the next simulation, and
its terms only say what a small further change would do.
"""

from typing import ClassVar

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array

#: Parameters' numbers and their complex coefficients, which both broadcast to the data's shape.
Term = tuple[Array | int, Array | complex]


class Block:
    """For the `data` as they were recorded. A subclass gives `size` and `terms`."""

    #: The word of `calibration.fit` that asks for it.
    setting: ClassVar[str] = "gains"
    #: Whether it is there whenever that word is, and so needs no evidence.
    basic: ClassVar[bool] = False
    #: The blocks that it can stand in for. They are tried in its place, and never beside it.
    includes: ClassVar[tuple[str, ...]] = ()
    moves: ClassVar[bool] = False
    #: Whether it is a filter on each shot's whole field, with `filtered` in place of `terms`.
    filters: ClassVar[bool] = False
    #: Whether a filter has parameters for each shot: a few shots can then test it, but not fit it.
    per_shot: ClassVar[bool] = False
    #: Whether a filter could pass for the propagator's error, and so must explain more than that.
    flexible: ClassVar[bool] = False
    #: Whether it is only fitted if its `estimate` has found something.
    needs_estimate: ClassVar[bool] = False

    def __init__(self, data: Measurements) -> None:
        self.data = data
        count, detectors, sources = data.scattered.shape
        #: The numbers of the frequencies, detectors and sources, each along its axis of the data.
        self.f, self.d, self.s = np.ix_(np.arange(count), np.arange(detectors), np.arange(sources))

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        """Whether it applies to that scan, whose medium may be `immersed` in a uniform one."""
        return True

    @property
    def size(self) -> int:
        raise NotImplementedError

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        """The derivatives of the total field's logarithm, with the transducers as given."""
        raise NotImplementedError

    def deviation(self) -> Array | float:
        """The prior: one standard deviation of each parameter, before the data speak."""
        return 1.0

    def gauge(self, beside: set[str]) -> sparse.csc_array | None:
        """Orthonormal changes (size, ·) that are held, since the image or one of the blocks
        `beside` it could do the same."""
        return None

    @property
    def displaces(self) -> bool:
        """Whether an image that lacks the block hides most of it, by moving the sample."""
        return False

    @property
    def usual(self) -> Array:
        """Which parameters (size,) even a well-aligned instrument may have."""
        return np.ones(self.size, bool)

    def regauged(self, values: Array) -> Array | None:
        """θ without a part that only displaces the sample, if it has one that matters."""
        return None

    def estimate(self) -> Array | None:
        """θ from the data alone, where a fit from zero might not find it."""
        return None

    def solved(self, sample: Sample, model: Array) -> Array | None:
        """The best θ in closed form, given the `model` (n,) of the sample that the others make."""
        return None

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        return survey, wavenumbers

    def filtered(self, change: Array, sample: Sample, field: Array) -> Array:
        """A `field` in the shape of the sample's ideal one, after that change of θ."""
        raise NotImplementedError

    def slopes(self, sample: Sample, field: Array) -> list[Term]:
        """The derivatives of `filtered` at no change, in the shape of the `field`."""
        raise NotImplementedError

    def design(self, sample: Sample) -> sparse.csr_array:
        """The `terms` as a matrix (entries, size)."""
        shape, count = self.data.scattered.shape, len(sample.recorded)
        terms = self.terms(sample.survey, sample.wavenumbers)
        columns, values = (
            np.concatenate([np.broadcast_to(part, shape)[sample.entries] for part in side])
            for side in zip(*terms, strict=True)
        )
        rows = np.tile(np.arange(count), len(terms))
        return sparse.csr_array((values.astype(complex), (rows, columns)), (count, self.size))


def complex_terms(numbers: Array, count: int, coefficient: Array | float = 1.0) -> list[Term]:
    """For `count` complex parameters, of which θ holds the real parts and then the imaginary."""
    return [(numbers, coefficient), (numbers + count, 1j * coefficient)]


def as_real(values: Array) -> Array:
    """θ for complex parameters."""
    return np.append(values.real, values.imag)


def means(sizes: list[int]) -> sparse.csc_array:
    """The gauge that holds the mean of each run of parameters, for runs of those sizes."""
    values, ends = np.repeat([n**-0.5 for n in sizes], sizes), np.cumsum([0, *sizes])
    return sparse.csc_array((values, np.arange(ends[-1]), ends), (ends[-1], len(sizes)))
