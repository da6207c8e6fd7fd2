"""The entries of the data on which the instrument is fitted, with an image's prediction of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.holdout import held_out_pairs
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array

#: A sample of max(ENTRIES, ENTRIES_PER_CHANNEL·channels) entries fixes the instrument as well as
#: all do.
ENTRIES, ENTRIES_PER_CHANNEL = 30_000, 12
#: The fraction that tests the blocks. With less, one channel's fault might have no test at all.
TESTS = 0.3

#: The numbers (n,) of each entry's frequency, detector and source.
Entries = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Sample:
    """Some `entries` of the total field.

    Attributes:
        recorded: Their values (n,) as the instrument gave them.
        held_out: Which of them (n,) only test a fit.
        tests: A wider choice (n,) of those, for the fits that choose the blocks.
        ideal: The total field (frequencies, detectors, shots) of the image in a perfect instrument,
            for the numbered `shots`.
        survey, wavenumbers: Those that it was simulated with.
        simulate: Gives the `ideal` field for another survey, where there is an image.
    """

    entries: Entries
    recorded: Array
    held_out: Array
    tests: Array
    ideal: Array
    shots: Array
    survey: Survey
    wavenumbers: Array
    simulate: Callable[[Survey], Array] | None = None

    @cached_property
    def _columns(self) -> Array:
        """The place (n,) of each entry's source among the `shots`."""
        return np.searchsorted(self.shots, self.entries[2])

    def at_entries(self, field: Array) -> Array:
        """The values (n,) of an array in the shape of `ideal`."""
        return field[*self.entries[:2], self._columns]

    def frequency_sums(self, values: Array) -> Array:
        """Of values (n,), for each frequency."""
        sums = np.zeros(len(self.ideal), values.dtype)
        np.add.at(sums, self.entries[0], values)
        return sums


def draw_sample(
    recorded: Array,
    ideal: Array,
    simulated: Measurements,
    shots: Array | None = None,
    held_out: Array | None = None,
    channels: bool = True,
) -> Sample:
    """From total fields (frequencies, detectors, shots) that are NaN at the entries to leave out.

    `simulated` has the geometry of the `ideal` field, and `held_out` marks the pairs (detectors,
    sources) that the image's own fit does not see. Detectors may be `channels` of their own.
    """
    count, detectors, sources = recorded.shape
    shots, random = np.arange(sources) if shots is None else shots, np.random.default_rng(0)
    wanted = max(ENTRIES, ENTRIES_PER_CHANNEL * count * (channels * detectors + sources))
    rows, order = simulated.survey.order
    columns = np.argsort(np.argsort(order)[shots])
    usable = np.flatnonzero((np.isfinite(recorded) & np.isfinite(ideal))[:, rows][:, :, columns])
    chosen = np.sort(random.choice(usable, min(wanted, len(usable)), replace=False))
    f, d, s = np.unravel_index(chosen, recorded.shape)
    d, s = rows[d], columns[s]
    if not channels:
        tests = random.random(len(chosen)) < TESTS
    else:
        # A pair is a test at all of its frequencies, and so is its reciprocal.
        measured = np.zeros(simulated.survey.shape, bool)
        measured[d, shots[s]] = True
        tests = held_out_pairs(simulated.survey, measured, TESTS)[d, shots[s]]
    by_pairs = held_out is not None and len(held_out) > 1
    unseen = np.asarray(held_out)[d, shots[s]] if by_pairs else np.zeros(len(chosen), bool)
    values, geometry = recorded[f, d, s].astype(complex), (simulated.survey, simulated.wavenumbers)
    return Sample((f, d, shots[s]), values, unseen, tests | unseen, ideal, shots, *geometry)
