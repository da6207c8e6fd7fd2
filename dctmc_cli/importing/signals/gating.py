"""The stretch of each trace that is kept: around the direct wave, or after a probe's ringing."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.signals.echoes import ring_down
from dctmc_cli.importing.signals.pulse import Pulse, Sample
from dctmc_cli.numerics import Array

#: No wave is quicker than QUICKEST·the direct wave's speed.
QUICKEST = 3.0
#: A side of the gate is closed if the energy that it shuts out exceeds CLUTTER·the whole energy +
#: OVER_NOISE·the noise's energy on that side.
CLUTTER, OVER_NOISE = 1e-3, 3.0
#: Each flank of a gate lasts FLANK·the pulse's length.
FLANK = 0.25


@dataclass(frozen=True)
class Gate:
    """Open from `first` to `last`, each a time and a slowness, with a `flank` outside them."""

    first: tuple[float, float] = (-np.inf, 0.0)
    last: tuple[float, float] = (np.inf, 0.0)
    flank: float = 1.0

    @classmethod
    def around(cls, pulse: Pulse, before: float, after: float) -> "Gate":
        ends = (pulse.delay - before, pulse.slowness), (pulse.delay + after, pulse.slowness)
        return cls(*ends, FLANK * (pulse.before + pulse.after))

    @property
    def open(self) -> bool:
        return self.first[0] == -np.inf and self.last[0] == np.inf

    def ends(self, distances: Array) -> Array:
        return np.column_stack(
            [time + slope * distances for time, slope in (self.first, self.last)]
        )

    def window(self, distances: Array, times: Array) -> Array:
        """For `times` (n, samples)."""
        first, last = self.ends(distances).T[..., None]
        window = np.clip(1 + np.minimum(times - first, last - times) / self.flank, 0, 1)
        flanks = (window > 0) & (window < 1)
        window[flanks] = np.sin(np.pi / 2 * window[flanks]) ** 2
        return window


def _shuts_out(gate: Gate, sample: Sample) -> bool:
    apart = sample.distances > 0
    power = np.abs(sample.values[apart]) ** 2
    times = sample.starts[apart, None] + sample.like.times
    outside = gate.window(sample.distances[apart], times) == 0
    # The tenth percentile of Gaussian noise's power is 0.1·its mean if complex, and 0.016 if real.
    noise = np.percentile(power, 10) / (0.1 if sample.like.carrier else 0.016)
    excess = np.sum(power * outside) - OVER_NOISE * noise * outside.sum()
    return bool(excess > CLUTTER * power.sum())


def echo_mute(scan: Sample, slowness: float, options: ImportOptions) -> tuple[Gate, list[str]]:
    """Of echoes: it shuts out the pulser's ringing, and what runs along the array."""
    ringing = None if options.gate == "none" else ring_down(scan, slowness)
    if ringing is None:
        return Gate(), []
    gate = Gate((ringing.delay + ringing.after, slowness), flank=ringing.before)
    return gate, ["the ringing before the first echoes was gated out"]


def direct_gate(
    path: Path,
    purest: Sample,
    pulse: Pulse | None,
    diameter: float,
    options: ImportOptions,
    referenced: bool,
) -> tuple[Gate, list[str]]:
    """Unasked, it shuts out only what cannot come from a target among the transducers. The
    `purest` sample is the reference's, if the scan is `referenced`."""
    wanted, gate, notes = options.gate, Gate(), []
    if isinstance(wanted, tuple):
        if pulse is None:
            raise InputError(
                f"{path}: --gate: no direct arrival follows --wave-speed; check that, or drop "
                "the gate"
            )
        return Gate.around(pulse, *wanted), []
    if pulse is None or wanted == "none":
        return gate, []
    tight = Gate.around(pulse, pulse.before, pulse.after)
    gate = Gate(flank=tight.flank)
    early = replace(gate, first=(tight.first[0], pulse.slowness / QUICKEST))
    if _shuts_out(early, purest):
        gate = early
        notes.append("crosstalk, before any wave could arrive, was gated out")
    if options.spreading == "3d":
        # The correction takes every wave for one that came by way of the target.
        gate = replace(gate, first=tight.first)
    # A target may ring for long, so only the reference can show that late waves are echoes.
    late = (pulse.delay + 2 * diameter * pulse.slowness, 0.0)
    if referenced and _shuts_out(Gate(last=tight.last, flank=tight.flank), purest):
        gate = replace(gate, last=late)
        notes.append("echoes, which the reference has too, were gated out")
    return gate, notes
