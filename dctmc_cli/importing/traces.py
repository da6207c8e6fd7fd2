"""A file's time traces, as every reader gives them, and their transform.

    Φ(ω) = ∫ p(t)·w(t)·exp(+iωt) dt,  for exp(−iωt)

Demodulated traces z are p = Re(z·exp(+iω_c t)).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dctmc_cli.importing.raw import RawData
from dctmc_cli.numerics import Array

#: The numbers (n,) of some traces, and their samples (n, samples).
Block = tuple[Array, Array]
#: The taper covers only the last TAPER·samples of a trace, since a wave may arrive at the start.
TAPER = 0.1


@dataclass(frozen=True, eq=False)
class Traces:
    """Trace n joins the detector and the source that `pairs` (2, count) number.

    `detectors` may be each source's own, as (sources, detectors, ndim). `start` is the time of the
    first sample, of each trace or of all, and `gain` (samples,) a factor that is to be undone. A
    `section` has positions on a map, and their height. A simulator may state the `polarization` of
    a wave in 2D, or in 3D the `dipole_axes` of its source and of its detectors, with 0 for x. With
    `plane_waves`, the sources are directions. The last `tapered`·samples of a trace are tapered.
    """

    path: Path
    format: str
    sources: Array
    detectors: Array
    pairs: Array
    samples: int
    rate: float
    start: Array | float
    blocks: Callable[[], Iterator[Block]]
    unit: str | None = None
    carrier: float = 0.0
    gain: Array | float = 1.0
    section: bool = False
    polarization: str | None = None
    dipole_axes: tuple[int, int] | None = None
    plane_waves: bool = False
    tapered: float = TAPER

    @property
    def shape(self) -> tuple[int, int]:
        return self.detectors.shape[-2], len(self.sources)

    @cached_property
    def starts(self) -> Array:
        return np.broadcast_to(self.start, self.pairs.shape[1])

    @property
    def ends(self) -> Array:
        """Each trace's source and detector (2, count, ndim)."""
        detector, source = self.pairs
        ends = self.detectors[(source, detector) if self.detectors.ndim == 3 else detector]
        return np.array([self.sources[source], ends])

    @cached_property
    def distances(self) -> Array:
        """(count,), in the file's unit. A plane wave's are from the origin, and may be negative."""
        if self.plane_waves:
            return np.vecdot(*self.ends)
        return np.linalg.norm(np.subtract(*self.ends), axis=1)

    @cached_property
    def times(self) -> Array:
        """(samples,), from the first."""
        return np.arange(self.samples) / self.rate

    @cached_property
    def taper(self) -> Array:
        left = (self.samples - np.arange(self.samples)) / (self.tapered * self.samples)
        return np.sin(np.pi / 2 * np.minimum(left, 1)) ** 2

    def as_spreads(self) -> "Traces":
        """With each source's own detectors, if each has only a few of them, as in a profile."""
        detector, source = self.pairs
        met, numbers = np.unique([source, detector], axis=1, return_inverse=True)
        counts = np.bincount(met[0], minlength=len(self.sources))
        if self.detectors.ndim == 3 or np.ptp(counts) or 3 * counts[0] >= len(self.detectors):
            return self
        spreads = self.detectors[met[1].reshape(len(counts), -1)]
        return replace(self, detectors=spreads, pairs=np.array([numbers % counts[0], source]))

    def levelled(self, values: Array) -> Array:
        """Without the digitiser's offset and the gain, and tapered."""
        with np.errstate(invalid="ignore"):
            if self.carrier:
                # A demodulated pulse has a mean of its own.
                offset = np.median(values.real, axis=1) + 1j * np.median(values.imag, axis=1)
            else:
                offset = values @ self.taper / self.taper.sum()
            return (values - offset[:, None]) * (self.taper / self.gain)

    def transform(self, numbers: Array, values: Array, hertz: Array) -> Array:
        """The field (n, frequencies) of those traces' `levelled` values."""
        kernel = np.exp(2j * np.pi * np.outer(self.times, hertz - self.carrier)) / self.rate
        with np.errstate(invalid="ignore"):
            field = (
                values.conj() @ kernel / 2
                if self.carrier
                else (values @ kernel.view(float)).view(complex)
            )
            return field * np.exp(2j * np.pi * np.outer(self.starts[numbers], hertz - self.carrier))


#: What was read of one scan: its fields, or its files' traces.
Read = RawData | list[Traces]


def all_pairs(detectors: int, sources: int) -> Array:
    """Shot by shot."""
    return np.indices((sources, detectors)).reshape(2, -1)[::-1]
