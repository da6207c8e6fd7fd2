"""The entries of the data on which the instrument is fitted, with an image's prediction of them."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.holdout import FRACTION
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array

#: So many entries fix the instrument as well as all of them, or so many for each channel's gain.
ENTRIES, ENTRIES_PER_CHANNEL = 30_000, 12

#: The numbers (n,) of each entry's frequency, detector and source.
Entries = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Sample:
    """So many `entries` of the total field.

    Attributes:
        recorded: Their values (n,) as the instrument gave them.
        held_out: Which of them (n,) only test a fit.
        ideal: The total field (frequencies, detectors, shots) of the image in a perfect instrument,
            for the numbered `shots`.
        survey, wavenumbers: Those that it was simulated with.
    """

    entries: Entries
    recorded: Array
    held_out: Array
    ideal: Array
    shots: Array
    survey: Survey
    wavenumbers: Array

    def at_entries(self, field: Array) -> Array:
        """The values (n,) of an array in the shape of `ideal`."""
        frequency, detector, source = self.entries
        return field[frequency, detector, np.searchsorted(self.shots, source)]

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
) -> Sample:
    """From total fields (frequencies, detectors, shots) that are NaN at the entries to leave out.

    `simulated` has the geometry of the `ideal` field. Unless `held_out` marks single pairs
    (detectors, sources), a seeded fraction of the entries is held out.
    """
    count, detectors, sources = recorded.shape
    shots, random = np.arange(sources) if shots is None else shots, np.random.default_rng(0)
    channels = 0 if simulated.survey.imaging else detectors
    wanted = max(ENTRIES, ENTRIES_PER_CHANNEL * count * (channels + sources))
    usable = np.flatnonzero(np.isfinite(recorded) & np.isfinite(ideal))
    chosen = np.sort(random.choice(usable, min(wanted, len(usable)), replace=False))
    f, d, s = np.unravel_index(chosen, recorded.shape)
    if held_out is None or len(held_out) == 1:
        tests = random.random(len(chosen)) < FRACTION
    else:
        tests = held_out[d, shots[s]]
    geometry = simulated.survey, simulated.wavenumbers
    return Sample(
        (f, d, shots[s]), recorded[f, d, s].astype(complex), tests, ideal, shots, *geometry
    )
