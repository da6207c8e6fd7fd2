"""The stretch of each trace that a grid could have caused."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.data.echoes import REACH, EchoTraces
from dctmc_cli.errors import InputError
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: An echo stands out if its power is over STANDS_OUT·the usual. A median over many pairs of noise
#: alone scatters far less than that.
STANDS_OUT = 4
#: A wall is shut out where its power is over FAINT·that of the strongest depth in the grid.
FAINT = 0.1


class BeyondRecordError(InputError):
    """No echo from the grid would have been recorded."""


def _walls(traces: EchoTraces, grid: Grid) -> list[tuple[Array, Array]]:
    """The first and the last path (pairs,) of each strong, flat echo from outside the grid.

    A back wall's comes as late as the echoes of the grid's far corners, and in a wide pair a front
    wall's runs into those of its first voxels. They would be made to explain it. It is in most
    pairs at once, whereas the echo of a point reaches a given depth in only a few.
    """
    if not (outlook := traces.outlook) or not traces.period:
        return []
    outlook = outlook.towards(grid)
    profile, voxels = traces.profile(outlook), np.abs(outlook.depths(grid.points()))
    near, far = voxels.min(), voxels.max()
    inside = (profile.depths >= near) & (profile.depths <= far)
    if not inside.any():
        return []
    usual = np.median(profile.median[inside])
    strong = profile.median > max(FAINT * profile.mean[inside].max(), STANDS_OUT * usual)
    found = []
    for (run,) in ndimage.find_objects(ndimage.label(strong)[0]):
        depths = profile.depths[run]
        if not near <= (peak := depths[np.argmax(profile.median[run])]) <= far:
            ends = depths[[0, -1]].clip(*((far, None) if peak > far else (None, near)))
            first, last = traces.pairs.by_walls(outlook, ends).T
            found.append((first, last))
    return found


@dataclass(frozen=True, eq=False)
class Gate:
    """Each pair's trace is open from its `first` path to its `last`, but for the `walls`. It closes
    over a `flank`."""

    first: Array
    last: Array
    walls: list[tuple[Array, Array]]
    flank: float

    @classmethod
    def of(cls, traces: EchoTraces, grid: Grid) -> "Gate":
        corners = grid.points(np.array([0, grid.size - 1]))
        (begins, ends), (near, far) = traces.recorded, traces.pairs.by_box(*corners)
        if not np.any(np.maximum(begins, near) <= np.minimum(ends, far)):
            raise BeyondRecordError(
                f"grid: its echoes travel from {near.min():.3g} to {far.max():.3g}, but the record "
                f"holds paths from {max(begins.min(), 0):.3g} to {ends:.3g}; move the grid, or "
                "check --wave-speed and --start-time"
            )
        flank = traces.pulse_length
        # Nothing may come through from beyond the record, where it repeats itself.
        first = np.maximum(begins + flank, near - REACH * flank)
        last = np.minimum(ends - flank, far + REACH * flank)
        return cls(first, last, _walls(traces, grid), flank)

    @property
    def span(self) -> tuple[float, float]:
        """The least and the largest path that gets through."""
        first = float(self.first.min()) - self.flank
        return first, max(float(self.last.max()) + self.flank, first)

    def window(self, pairs: Array | slice, paths: Array) -> Array:
        """The weights (n, samples) of those pairs, at `paths` (samples,) or (n, samples)."""
        flanks = (paths / self.flank).astype(np.float32, copy=False)

        def beyond(first: Array, last: Array) -> Array:
            """By how many flanks each path lies outside that stretch; negative within it."""
            middle, half = (np.array([last + first, last - first])[:, pairs, None] / self.flank) / 2
            away = flanks - middle.astype(np.float32)
            return np.subtract(np.abs(away, out=away), half.astype(np.float32), out=away)

        weights = 1 - beyond(self.first, self.last)
        for wall in self.walls:
            np.minimum(weights, beyond(*wall), out=weights)
        return weights.clip(0, 1, out=weights)

    def repeats(self, traces: EchoTraces) -> bool:
        """Whether the traces repeat themselves while the gate is open."""
        return bool(traces.period and np.max(self.last - self.first) + self.flank > traces.period)

    def applied(self, traces: EchoTraces) -> Array:
        """Their field, without what the gate shuts out. Traces that repeat within it stay whole."""
        if not traces.period or self.repeats(traces):
            return traces.field
        return traces.gated(self.first - self.flank, lambda paths: self.window(slice(None), paths))
