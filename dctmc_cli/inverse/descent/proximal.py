"""The subproblem of a step on a subset of the shots, in single precision and in few rounds.

    min over δ of  δᵀHδ − 2gᵀδ + strength·TV(x + δ),  within the bounds, and zero off the grid

H is a periodic filter on a lattice a little larger than the grid. As in `admm`, the jumps and the
bounded copy are variables of their own, but here the update of δ is then one exact FFT solve. Their
duals carry over from step to step, which is why a few rounds are enough.
"""

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import thread_count, threaded_map

#: A round shortens each jump by this share of the image's typical height.
SHRINKAGE = 0.07
#: H has at least this share of the tie, on waves that no shot measures.
FLAT = 1 / 30


def _halves(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Of images (parts, …): all but the last layer along an axis, and all but the first."""
    before = (slice(None),) * (axis + 1)
    return (*before, slice(-1)), (*before, slice(1, None))


def jumps(x: Array) -> Array:
    """Forward differences (ndim, parts, …) of images (parts, …), whose last layers are empty."""
    found = np.zeros((x.ndim - 1, *x.shape), x.dtype)
    for axis, own in enumerate(found):
        behind, ahead = _halves(axis)
        np.subtract(x[ahead], x[behind], out=own[behind])
    return found


def lengths(steps: Array) -> Array:
    """Of the gradient in each voxel. The parts share their edges."""
    return np.sqrt(np.einsum("ap...,ap...->...", steps, steps))


class Proximal:
    """For H's `gain` on the real FFT, and `limits` (2, parts, …). The copy is held with `tie`
    (parts,).

    In 3D the gain may couple the parts, as (parts, parts, …).
    """

    def __init__(self, gain: Array, tie: Array, limits: Array) -> None:
        self.limits, self.shape = limits, limits.shape[2:]
        self.tie: Array = tie.astype(np.float32).reshape(-1, *[1] * len(self.shape))
        self._coupled = gain.ndim > len(self.shape)
        self.gain = self._plus(gain.astype(np.float32), FLAT * self.tie)
        waves = np.ix_(*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1]))
        self._laplacian = np.asarray(sum(2 - 2 * np.cos(2 * np.pi * w) for w in waves), np.float32)

    def _plus(self, gain: Array, symbol: Array) -> Array:
        if not self._coupled:
            return gain + symbol
        return gain + np.eye(len(gain), dtype=np.float32)[:, :, None, None, None] * symbol

    def _inverse(self, gain: Array) -> Array:
        if not self._coupled:
            return 1 / gain
        return np.ascontiguousarray(np.linalg.inv(gain.T).T)

    def _times(self, gain: Array, spectrum: Array) -> Array:
        return np.sum(gain * spectrum, axis=1) if self._coupled else gain * spectrum

    def _spectrum(self, x: Array) -> Array:
        return fft.rfftn(x, axes=range(1, x.ndim), workers=thread_count())

    def step(
        self,
        x: Array,
        gradient: Array,
        weights: tuple[float, float],
        damping: float,
        duals: Array,
        rounds: int,
    ) -> Array:
        """x + δ, for the `weights` of TV and of ‖x + δ‖². `duals` (ndim + 1, parts, …) are updated.

        The `damping` is a factor on H and on the tie.
        """
        squares = x.ravel() ** 2
        height = float(np.sqrt((squares @ squares) / (squares.sum() or 1)))
        cut = SHRINKAGE * height or 1.0
        stiff, tie, gain = float(weights[0]) / (2 * cut), damping * self.tie, damping * self.gain
        inverse = self._inverse(
            self._plus(gain, stiff * self._laplacian + (tie + float(weights[1])))
        )
        fixed = self._times(gain, self._spectrum(x)) + self._spectrum(gradient)

        def bounded() -> Array:
            np.add(duals[-1], x, out=duals[-1])
            copy = np.clip(duals[-1], *self.limits)
            duals[-1] -= copy
            return tie * (copy - duals[-1])

        def smooth() -> Array:
            wanted, force = jumps(x), np.zeros_like(x)
            wanted += cut * duals[:-1]
            np.divide(wanted, np.maximum(lengths(wanted), cut), out=duals[:-1])
            for axis, own in enumerate(wanted):
                (behind, ahead), own = _halves(axis), own - 2 * cut * duals[axis]
                force[ahead] += own[behind]
                force[behind] -= own[behind]
            return stiff * force

        for _ in range(rounds):
            first, second = threaded_map(lambda update: update(), [smooth, bounded])
            spectrum = self._spectrum(np.add(first, second, out=first))
            spectrum += fixed
            spectrum = self._times(inverse, spectrum)
            x = fft.irfftn(spectrum, self.shape, range(1, x.ndim), workers=thread_count())
        return np.clip(x, *self.limits)
