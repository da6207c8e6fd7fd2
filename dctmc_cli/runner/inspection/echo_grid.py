"""A grid for a migration: over the depths that the record reaches, or among the transducers."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.outlook import ARCHED, Outlook
from dctmc_cli.data.echoes import REACH, EchoTraces, Profile
from dctmc_cli.data.gate import STANDS_OUT
from dctmc_cli.data.reflectors import Search
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.numerics import Array

#: The grid reaches BEYOND_ENDS·width past the array.
BEYOND_ENDS = 0.15
#: A box of over MOST_VOXELS is cut to the depths whose power exceeds ECHO·the strongest.
MOST_VOXELS, ECHO = 250_000, 1e-3
#: An echo is a wall's if the pairs agree on it, with stack > COHERENT·mean.
COHERENT = 0.5
#: The loudest VOTERS echoes tell which way a curved array looks.
VOTERS = 3
#: A concave array that is over SURROUNDS·its width deep, as an arc of 120° is, holds its sample.
SURROUNDS = 0.29


@dataclass(frozen=True, eq=False)
class Box:
    """Its corners (ndim,), and the depth of a `wall` before which it ends. If the scan cannot tell
    the array's two sides apart, `mirrored` is the box's centre on the other one."""

    low: Array
    high: Array
    wall: float | None = None
    mirrored: Array | None = None


def _reached(traces: EchoTraces, outlook: Outlook, depths: Array) -> Array:
    """The mask of the `depths` whose echo is in the record of at least a quarter of the pairs."""
    (first, last), some = traces.recorded, traces.some
    paths = traces.pairs[some].by_walls(outlook, depths)
    shares = np.mean((paths >= first[some, None]) & (paths <= last), axis=0)
    return shares >= shares.max() / 4


def _back_wall(profile: Profile, echoes: Array, farthest: float, margin: float) -> float | None:
    """The depth at which the strongest echo begins, if it is flat and other `echoes` lie before it.

    Beyond the depth `farthest`, the echo of a point is as flat as a wall's.
    """
    top = int(np.argmax(profile.stack))
    if profile.depths[top] > farthest or profile.stack[top] < COHERENT * profile.mean[top]:
        return None
    faint = profile.stack[:top] < ECHO * profile.stack[top]
    begins = profile.depths[:top][faint].max(initial=0)
    return float(begins) if np.any(echoes & (profile.depths < begins - margin)) else None


def _after_ringing(profile: Profile, reached: Array, margin: float) -> float | None:
    """The first depth at which the ringing's tail is fainter than some echo that lies deeper."""
    depths, stack = profile.depths[reached], profile.stack[reached]
    deeper = np.append(np.maximum.accumulate(profile.mean[reached][::-1])[::-1], np.inf)
    # The mute's own flank rises first.
    tails = ndimage.maximum_filter1d(stack, 2 * np.searchsorted(profile.depths, margin) + 1)
    faint = tails < deeper[np.searchsorted(depths, depths + margin)]
    return float(depths[np.argmax(faint)]) if len(depths) else None


def _louder_side(traces: EchoTraces, outlook: Outlook) -> Outlook:
    """The side of a curved array on which its loudest echoes add up better."""
    first, last = traces.recorded

    def window(pairs: Array, paths: Array) -> Array:
        return ((paths >= first[pairs, None]) & (paths <= last)).astype(np.float32)

    search, sides, votes = (
        Search(traces, (first.min(), last), window),
        [outlook, outlook.turned()],
        np.zeros(2),
    )
    for _ in range(VOTERS):
        found = [search.reflector(side) for side in sides]
        votes += [reflector.total**2 for reflector in found]
        search.mute(max(found, key=lambda reflector: reflector.total))
    return sides[int(np.argmax(votes))]


def _outlook(traces: EchoTraces, wavelength: float) -> tuple[Outlook | None, bool]:
    """Which way the array looks, unless it lies around its sample, and whether the scan tells that.

    A flat array of points hears both of its sides alike. It is taken to look at the origin, if
    that lies well off its plane and within the record's reach.
    """
    survey, last = traces.pairs.survey, traces.recorded[1]
    flat, arched = traces.outlook, Outlook.of(survey, ARCHED)
    if survey.plane_waves or arched is None:
        return arched if survey.plane_waves else None, True
    thickness = arched.front - arched.back
    # A bulge of λ/8 changes an echo's phase by half a turn between the two sides.
    if thickness > wavelength / 8 and np.isfinite(last) and (flat or arched.centre is not None):
        side = _louder_side(traces, arched)
        concave = side.centre is not None and side.depths(side.centre) > 0
        return None if concave and thickness > SURROUNDS * side.width else side, True
    if flat and flat.width / 2 < flat.back < last < np.inf:
        return flat.turned(), False
    return flat, flat is None


def _in_front(
    positions: Array, outlook: Outlook, depths: tuple[float, float], spacing: float
) -> tuple[Array, Array]:
    """The corners of the box around what lies at those `depths` before the array, and a little
    beyond its ends. The beams of a convex array fan out."""
    offsets = positions - np.outer(outlook.depths(positions), outlook.ahead)
    axes = np.linalg.svd(offsets - offsets.mean(axis=0), full_matrices=False)[2]
    if np.abs(outlook.ahead).max() > 1 - 1e-3:
        axes = np.delete(np.eye(len(outlook.ahead)), outlook.axis, axis=0)
    # A row of transducers in 3D tells nothing of the direction across it.
    along = axes[np.ptp(offsets @ axes.T, axis=0) > spacing]
    beyond = BEYOND_ENDS * outlook.width * np.abs(along).sum(axis=0)
    points = [offsets + depth * outlook.ahead for depth in depths]
    low, high = np.min(points, axis=(0, 1)) - beyond, np.max(points, axis=(0, 1)) + beyond
    if outlook.centre is None or outlook.depths(outlook.centre) > 0:
        return low, high
    radii = positions - outlook.centre
    fan = [
        positions + depth * radii / np.linalg.norm(radii, axis=1, keepdims=True) for depth in depths
    ]
    return np.minimum(low, np.min(fan, axis=(0, 1))), np.maximum(high, np.max(fan, axis=(0, 1)))


def echo_box(dataset: Dataset, spacing: float) -> Box:
    """What to image with voxels of that size."""
    traces = EchoTraces.of(dataset.measurements, dataset.record)
    positions, wavelength = traces.pairs.survey.positions, 2 * np.pi / traces.k.real.mean()
    outlook, certain = _outlook(traces, wavelength)
    if outlook is None:
        low, high = positions.min(axis=0), positions.max(axis=0)
        margin = np.minimum(wavelength / 2, (high - low) / 10)
        return Box(low + margin, high - margin)
    # One frequency tells the depth only by focusing, and so about as far as the array is wide.
    near, far, wall = 0.0, outlook.width, None
    if np.isfinite(traces.recorded[1]):
        profile, margin = traces.profile(outlook), REACH * traces.pulse_length / 2
        reached = _reached(traces, outlook, profile.depths)
        near, far = profile.depths[reached][[0, -1]]
        echoes = reached & (profile.mean >= STANDS_OUT * np.percentile(profile.mean[reached], 10))
        wall = _back_wall(profile, echoes, outlook.width**2 / (4 * wavelength), margin)
        far = far if wall is None else wall - margin
        if np.isfinite(traces.record.mute):
            near = _after_ringing(profile, reached & (profile.depths <= far), margin) or near
        echoes &= (profile.mean > ECHO * profile.mean.max()) & (profile.depths < far)
        low, high = _in_front(positions, outlook, (near, far), spacing)
        if np.prod(np.maximum((high - low) / spacing, 1)) > MOST_VOXELS and echoes.any():
            near, far = (profile.depths[echoes][[0, -1]] + [-margin, margin]).clip(near, far)
    near = max(near, min(wavelength, far / 4))
    low, high = _in_front(positions, outlook, (near, max(far, near + spacing)), spacing)
    middle = (low + high) / 2
    # The box before a tilted array reaches deeper with one corner.
    deepest = outlook.depths(np.where(outlook.ahead > 0, high, low))
    mirrored = None if certain else middle - 2 * outlook.depths(middle) * outlook.ahead
    return Box(low, high, wall if wall and deepest < wall else None, mirrored)
