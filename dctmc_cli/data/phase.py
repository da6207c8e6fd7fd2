"""The phase that the target adds to each pair's wave, with its whole cycles restored."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dctmc_cli.acquisition.rays import clearance, line_integrals
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.acquisition.transducers import Transducers
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: Each transducer is linked to its NEIGHBOURS nearest, which lets a path step over a gap.
NEIGHBOURS = 4
#: The share of the pairs, those that pass farthest from the target, taken to have no whole cycle.
CLEAR = 0.05
#: With no phase beyond this, there is no cycle to lose.
SLIGHT = np.pi / 2
#: A sample of RAYS rays says as much about the long waves of the image as all of them.
RAYS = 6000


def _links(side: Transducers, grid: Grid) -> tuple[Array, Array, Array]:
    """Pairs of near transducers, and the angle between them from the grid."""
    positions = side.coordinates - side.length_power * np.array(grid.center)
    reach = np.linalg.norm(positions, axis=1).mean() or 1
    count = min(NEIGHBOURS + 1, len(positions))
    distance, nearest = KDTree(positions).query(positions, list(range(2, count + 1)) or [1])
    first = np.repeat(np.arange(len(positions)), nearest.shape[1])
    links, kept = np.unique(np.sort([first, nearest.ravel()], axis=0), axis=1, return_index=True)
    return links[0], links[1], distance.ravel()[kept] / reach


def unwrapped_phase(ratio: Array, usable: Array, survey: Survey, grid: Grid) -> Array:
    """arg(ratio) (detectors, sources), made continuous from pair to neighbouring pair.

    The paths start at the pairs whose rays pass farthest from the grid's centre, and form the
    spanning tree of least doubt: a link is doubtful if it is long, if the phase jumps across it,
    or if either end lies in a shadow. A pair that no path reaches keeps its plain phase.
    """
    phase = np.angle(ratio) * usable
    if np.abs(phase).max() <= SLIGHT:
        return phase
    number, root = np.arange(ratio.size).reshape(ratio.shape), ratio.size
    distance = clearance(survey, grid)
    clear = number[usable & (distance >= np.quantile(distance[usable], 1 - CLEAR))]
    tails, heads, doubts = [np.full(len(clear), root)], [clear], [np.full(len(clear), 1e-9)]
    flat, faint = phase.ravel(), 1 / np.clip(np.abs(ratio).ravel(), 1e-3, 1)
    sides = [_links(side, grid) for side in (survey.shot(0).receivers, survey.emitters)]
    # One scale for both sides, so that paths keep to the side that is sampled more finely.
    usual = min(np.median(length) for _, _, length in sides) or 1
    for rows, (first, second, length) in zip((number, number.T), sides, strict=True):
        both = usable.ravel()[rows[first]] & usable.ravel()[rows[second]]
        tail, head = rows[first][both], rows[second][both]
        jump = np.abs((flat[head] - flat[tail] + np.pi) % (2 * np.pi) - np.pi)
        span = np.broadcast_to(length[:, None] / usual, both.shape)[both]
        doubts.append((jump + 0.3) * (span + 0.1) ** 2 * (faint[tail] + faint[head]))
        tails, heads = [*tails, tail], [*heads, head]
    # Older versions of SciPy take only 32-bit indices here.
    links = np.concatenate(doubts), [np.concatenate(end).astype(np.int32) for end in (tails, heads)]
    tree = csgraph.minimum_spanning_tree(sparse.csr_array(links, shape=(root + 1, root + 1)))
    parent = csgraph.breadth_first_order(tree, root, directed=False)[1]
    parent[parent < 0] = root
    flat = np.append(flat, 0)
    cycles = np.rint((flat[parent] - flat) / (2 * np.pi))
    # Each pass adds the cycles of twice as many ancestors.
    while np.any(parent != root):
        cycles, parent = cycles + cycles[parent], parent[parent]
    return phase + 2 * np.pi * cycles[:-1].reshape(ratio.shape)


@dataclass(frozen=True, eq=False)
class TravelTimes:
    """The unwrapped `phase` (rays,) of a sample of the rays, and the `trust` in each, up to 1."""

    grid: Grid
    k: float
    starts: Array
    ends: Array
    phase: Array
    trust: Array

    def matrix(self, cells: Grid) -> sparse.csr_array:
        """The phase (rays, N) that a unit of n − 1 at each of the `cells` adds."""
        return self.k * line_integrals(self.grid, cells, self.starts, self.ends)


def travel_times(
    data: Array, mask: Array, survey: Survey, k: complex, grid: Grid
) -> TravelTimes | None:
    """None if the phase is slight, or if too few rays cross the grid for it to mean much."""
    with np.errstate(all="ignore"):
        ratio = 1 + data / survey.direct(k)
    usable = mask & np.isfinite(ratio)
    ratio = np.where(usable, ratio, 1)
    if np.abs(np.angle(ratio)).max() <= SLIGHT:
        return None
    phase = unwrapped_phase(ratio, usable, survey, grid)
    crossing = usable & (clearance(survey, grid) < grid.spacing * np.linalg.norm(grid.shape) / 2)
    if crossing.sum() < 2 * max(grid.shape):
        return None
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(crossing))[:RAYS]
    pairs, size = np.unravel_index(chosen, mask.shape), np.abs(ratio).ravel()[chosen]
    # A wave that is much weaker or stronger than the direct one came by more than one path.
    trust = np.minimum(size, 1 / np.maximum(size, 1))
    starts, ends = survey.ray_starts(grid)[pairs], survey.ray_ends[pairs]
    return TravelTimes(grid, k.real, starts, ends, phase[pairs], trust)
