"""Whether the traces add up on an image's bright spot as no clutter would: as a point, or a layer.

For P pairs of clutter, the coherence |Σ|²/(P·Σ|·|²) exceeds c with the chance (1 − c)^(P − 1), on
each of the paths that are tried.
"""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.data.echoes import SAMPLED, sampled
from dctmc_cli.data.reflectors import FINE
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.waves import phasor
from dctmc_cli.problem.echoes import Echoes

#: The data focus if clutter would add up as well with a chance under FALSE_ALARM.
FALSE_ALARM = 0.01
#: An image shows layers if the share MOST of SPOTS of its bright voxels lie on one.
SPOTS, MOST = 16, 0.75
#: A layer is tried at TILTS angles.
TILTS = 1024
#: It may bend, so it is tried on several stretches: those on which a point's echo would come at
#: most so many wavelengths after the layer's. On a shorter one, a blurred point would pass for it.
STRETCHES = 1, 4, 16, np.inf
#: A point is sought at these multiples of the stated wave speed, on at most TRACES traces.
SPEEDS, TRACES = np.geomspace(1 / 4, 4, 193), 128
#: Another speed is in question if the echo adds up SHARPER times as well there.
SHARPER = 2


def _by_chance(gains: Array, pairs: Array | int) -> Array:
    """That clutter on so many `pairs` reaches those `gains` |Σ|²/Σ|·|²."""
    return np.maximum(1 - gains / pairs, 0) ** (pairs - 1)


@dataclass(frozen=True, eq=False)
class Focus:
    """`gains` (N,) are |Σ|²/Σ|·|² of each voxel. Of the numbered `bright` voxels, which have over
    half the image's height, the `best` has the highest. `rivals` could have been as bright."""

    echoes: Echoes
    gains: Array
    bright: Array
    best: int
    rivals: int

    @classmethod
    def of(cls, echoes: Echoes, chi: Array) -> "Focus":
        """For the image χ (N,)."""
        size = np.abs(chi)
        gains, bright = np.abs(echoes.plain) ** 2 / (echoes.clutter + 1e-300), size > size.max() / 2
        best = int(np.argmax(gains * bright))
        rivals = int(np.sum(echoes.clutter >= echoes.clutter[best] / 4))
        return cls(echoes, gains * size.any(), np.flatnonzero(bright), best, rivals)

    @property
    def as_point(self) -> float | None:
        """The sum of the traces over what chance gives; None if clutter could do as well."""
        gain = self.gains[self.best]
        evident = self.rivals * _by_chance(gain, len(self.echoes.everyone)) < FALSE_ALARM
        return float(np.sqrt(gain)) if evident else None

    @property
    def as_layers(self) -> float | None:
        """The same along the layers' echoes, if most bright voxels lie on one.

        In a line scan, only the few traces of one Fresnel zone add up on any voxel of a layer.
        """
        # It takes a band to tell a layer's depth.
        if not self.echoes.traces.period:
            return None
        gains = [self._layer_gain(voxel) for voxel in sampled(self.bright, SPOTS)]
        evident = gains and np.count_nonzero(gains) >= MOST * len(gains)
        return float(np.sqrt(np.median(gains))) if evident else None

    def _along(self, pairs: Array, paths: Array) -> Array:
        """The numbered traces (n,) at their own `paths` (n, m), in phase along an echo."""
        traces = self.echoes.traces
        nearest = np.rint(paths / (step := traces.pulse_length / FINE)).astype(np.intp)
        even = step * np.arange(nearest.min(), nearest.max() + 1)
        samples = self.echoes.field[pairs] @ traces.demodulation(even)
        # Beyond the gate the traces repeat themselves.
        samples *= self.echoes.gate.window(pairs, even) > 0
        turns = phasor(-traces.k.real.mean() * paths)
        return np.take_along_axis(samples, nearest - nearest.min(), axis=1) * turns

    def _layer_gain(self, voxel: int) -> float:
        """|Σ|²/Σ|·|² along the best mirror through a voxel. It is 0 unless that is beyond chance,
        and its echo gives the voxel half of its sum: noise and aliases beside a layer do not."""
        traces, spot = self.echoes.traces, self.echoes.grid.points(np.array([voxel]))
        by_point = traces.pairs.by_points(spot)
        near = np.argsort(by_point[:, 0], kind="stable")[:SAMPLED]
        normals = np.random.default_rng(0).normal(size=(TILTS, spot.shape[1]))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        paths = traces.pairs[near].by_mirrors(normals, normals @ spot[0])
        # By so many wavelengths a mirror's echo comes before the voxel's.
        lead = (by_point[near] - paths) * traces.k.real.mean() / (2 * np.pi)
        zone = np.abs(np.sum(phasor(2 * np.pi * lead), axis=0, where=lead < 1 / 2))
        samples, best = self._along(near, paths), 0.0
        for stretch in STRETCHES:
            own = samples * (lead < stretch)
            sums, counts = np.abs(own.sum(axis=0)), np.count_nonzero(own, axis=0).clip(1)
            gains = sums**2 / (np.sum(np.abs(own) ** 2, axis=0) + 1e-300)
            # Each pair sees one tilt, so that many are told apart.
            tried = self.rivals * len(near) * len(STRETCHES)
            evident = tried * _by_chance(gains, counts) < FALSE_ALARM
            enough = zone * sums / counts > abs(self.echoes.plain[voxel]) / 2
            best = max(best, gains.max(where=evident & enough, initial=0))
        return best

    @property
    def better_speed(self) -> float | None:
        """The multiple of the stated wave speed at which the bright spot is a far sharper point.

        The point keeps its bearing from the nearest pair, and its delay there. A layer only
        adds up ever better as the speed rises, so the best one must not be at an end.
        """
        traces, grid = self.echoes.traces, self.echoes.grid
        if not traces.period or not len(self.bright):
            return None
        pairs, paths = sampled(self.echoes.everyone, TRACES), []
        own = traces.pairs[pairs]
        for spot in grid.points(np.append(sampled(self.bright, 2 * SPOTS), self.best)):
            nearest = np.argmin(direct := own.by_points(spot[None]))
            foot = own.ends[1][nearest]
            moved = own.by_points(foot + SPEEDS[:, None] * (spot - foot)) / SPEEDS
            paths.append(moved - moved[nearest] + direct[nearest])
        sums = np.abs(self._along(pairs, np.hstack(paths)).sum(axis=0))
        sums = sums.reshape(-1, len(SPEEDS)).max(axis=0)
        stated = sums[np.argmin(np.abs(SPEEDS - 1))]
        sharper = sums.max() > SHARPER * max(stated, sums[0], sums[-1])
        return float(SPEEDS[np.argmax(sums)]) if sharper else None

    @property
    def everywhere(self) -> bool:
        """Whether the typical voxel focuses by itself, as in the speckle of real scatterers."""
        usual = np.median(self.gains[self.echoes.clutter > 0])
        return bool(_by_chance(usual, len(self.echoes.everyone)) < FALSE_ALARM)

    @property
    def stands_out(self) -> bool:
        """Whether the best voxel is brighter in delay-and-sum than the image's speckle gets.

        Side lobes are alike in neighbouring pairs, and so add up better than by chance. The power
        of speckle exceeds x times its median with the chance 2^(−x).
        """
        powers = np.abs(self.echoes.plain) ** 2
        usual = np.median(powers[self.echoes.clutter > 0])
        return bool(powers[self.best] > np.log2(self.rivals / FALSE_ALARM) * usual)
