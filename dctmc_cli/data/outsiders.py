"""Strong reflectors outside the grid, whose echoes cross its gate: they are fitted and subtracted.

    trace_p(L_p + τ) = Σ_j c_j(τ)·B_j(p)

L_p is the echo's path in pair p, and the B_j are polynomials in the pair's place. So the pulse may
have any shape, and its size may follow any beam or facet, as long as it changes smoothly from pair
to pair. Their degree is held below what the echo of any voxel would need. Strong reflectors within
the grid are fitted along, so that they lose nothing, and stay in the traces.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.pairs import Pairs
from dctmc_cli.data.echoes import FEWEST_FREQUENCIES, REACH, EchoTraces, sampled
from dctmc_cli.data.gate import Gate
from dctmc_cli.data.reflectors import Reflector, Search
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.waves import phasor

#: At most MOST_REFLECTORS are sought, and none after MOST_FAILURES echoes that have none.
MOST_REFLECTORS, MOST_FAILURES = 10, 3
#: An echo under FAINT·the loudest from the grid is left alone. Its ghost is a tenth of that again.
FAINT = 0.2
#: There are at most MOST_TERMS polynomials, and PAIRS_PER_TERM pairs or more to each. The fit takes
#: 1/PAIRS_PER_TERM of the energy of any noise that comes with the echo.
MOST_TERMS, PAIRS_PER_TERM = 48, 4
#: They are fitted on FITTED pairs. On fewer than the square of their degree they could swing wide
#: at the ends of a line.
FITTED = MOST_TERMS**2
#: A smooth beam needs polynomials of the degree BEAM.
BEAM = 4
#: The pairs' places vary along a principal axis if they spread by over SLIGHT·the most.
SLIGHT = 0.1
#: RIDGE·their mean keeps the normal equations regular where the gate leaves few pairs.
RIDGE = 1e-4
#: Echoes that cross are fitted in turn, up to each of these shares of the highest degree. With all
#: the polynomials at once, the first echo would take a part of the others, and hardly return it.
SWEEPS = 0, 0.2, 0.4, 0.7, 1, 1
#: The lags are CLOSER·as far apart as the band resolves. Otherwise a pulse's spectrum would have to
#: be the same at the band's two ends.
CLOSER = 0.85
#: The paths of the voxels are compared with an echo's on COMPARED pairs.
COMPARED = 32

#: Reflectors, each with its `_degrees`.
Found = list[tuple[Reflector, Array | None]]


def _polynomials(pairs: Pairs) -> tuple[Array, Array]:
    """Products (pairs, terms) of Chebyshev's along the principal axes of the pairs' places, and
    their rising degrees (terms,)."""
    sides = [side - side.mean(axis=0) for side in pairs.ends]
    places = np.hstack([side / (np.abs(side).max() or 1) for side in sides])
    spreads, axes = np.linalg.eigh(places.T @ places)
    places = places @ axes[:, spreads > SLIGHT**2 * spreads.max()]
    angles = np.arccos((2 * (places - places.min(axis=0)) / np.ptp(places, axis=0) - 1).clip(-1, 1))
    count, most, degree = angles.shape[1], min(MOST_TERMS, len(pairs) / PAIRS_PER_TERM), 0
    while count and math.comb(degree + 1 + count, count) <= most:
        degree += 1
    powers = itertools.product(range(degree + 1), repeat=count)
    orders = np.array(sorted((own for own in powers if sum(own) <= degree), key=sum), np.float32)
    return np.cos(angles.astype(np.float32)[:, None] * orders).prod(axis=2), orders.sum(axis=1)


def _lags(traces: EchoTraces) -> Array:
    """τ. A real pulse rings on, so they span twice a Gaussian's reach."""
    step = CLOSER * 2 * np.pi / np.ptp(traces.k.real)
    count = math.ceil(2 * REACH * traces.pulse_length / step)
    return step * np.arange(-count, count + 1)


def _in_pulse(traces: EchoTraces) -> Array:
    """The mask of the lags that a Gaussian pulse reaches."""
    return np.abs(_lags(traces)) < REACH * traces.pulse_length


def _degrees(reflector: Reflector, traces: EchoTraces, grid: Grid) -> Array | None:
    """The highest degree at each lag that leaves the voxels' echoes alone, or −1 if none does. None
    for a reflector that may be in the grid.

    A voxel's phase differs from the reflector's by ±q across the array. Polynomials up to the
    degree q/2 hold 1 − √¾, or 13%, of such a wave's energy, and a constant holds 20% at q = 2.
    """
    pairs, lags = traces.pairs[traces.some[evenly(len(traces.some), COMPARED)]], _lags(traces)
    degrees = np.array(
        [-1 if grid.holds(reflector.spots(pairs, lag)).any() else np.inf for lag in lags]
    )
    if degrees[len(lags) // 2] < 0:
        return None
    own, k = reflector.paths(pairs)[:, None], traces.k.real.mean()
    for voxels in voxel_blocks(np.arange(grid.size), len(pairs)):
        later = pairs.by_points(grid.points(voxels)) - own
        meets = np.abs(later.mean(axis=0) - lags[:, None]) < max(traces.pulse_length, grid.spacing)
        q = np.where(meets, np.sqrt(3) * k * later.std(axis=0), np.inf).min(axis=1)
        degrees = np.minimum(degrees, np.where(q < 2, -1, q / 2))
    if degrees[len(lags) // 2] < 0:
        return None
    # No voxel's echo could be told from the reflector's own pulse, however near the voxel is.
    return np.where(_in_pulse(traces), degrees.clip(BEAM), degrees)


class _Echo:
    """A reflector's echo on the pairs numbered `among`, with polynomials up to the `highest`
    degrees (lags,). Without those it is only a short, smooth pulse."""

    def __init__(
        self,
        traces: EchoTraces,
        gate: Gate,
        among: Array,
        reflector: Reflector,
        highest: Array | None,
    ) -> None:
        lags, k, paths = _lags(traces), traces.k.real, reflector.paths(traces.pairs[among])
        self._highest = np.where(_in_pulse(traces), BEAM, -1) if highest is None else highest
        self._to_field = phasor(np.outer(lags, k)).astype(np.complex64)
        # Close lags are nearly dependent, and the cut-off keeps their samples from growing.
        self._to_samples = np.linalg.pinv(self._to_field * (self._highest >= 0)[:, None], 0.1)
        self._turns = phasor(np.outer(paths.astype(np.float32), k.astype(np.float32)))
        self._turns *= traces.measured[among]
        later, (first, last) = paths[:, None] + lags, traces.recorded
        # What lies beyond the record would come round to its other end.
        self._recorded = (later >= first[among, None]) & (later <= last)
        self._open = gate.window(among, later) ** 2
        samples = self._samples(traces.field[among])
        self._power = float(np.average(np.abs(samples) ** 2, weights=self._open + 1e-30)) + 1e-30

    def _samples(self, field: Array) -> Array:
        return (field * self._turns.conj()) @ self._to_samples

    def field(self, terms: Array, factors: Array) -> Array:
        """Of the `terms` B (pairs, n), with the `factors` c (n, lags)."""
        return (((terms @ factors) * self._recorded) @ self._to_field) * self._turns

    def fitted(self, field: Array, terms: Array, degrees: Array) -> Array:
        """The factors that fit it best, on the first terms, which have those `degrees`."""
        samples, counts = self._samples(field), np.searchsorted(degrees, self._highest, "right")
        # The samples that the gate shuts out keep the fit true at its edges. But they may belong to
        # a wall, and so have Cauchy's weights.
        weights = self._power / (self._power + np.abs(samples) ** 2)
        weights = np.maximum(self._open, weights) * self._recorded
        factors = np.zeros((terms.shape[1], len(counts)), np.complex64)
        for lag in np.flatnonzero(counts * weights.any(axis=0)):
            own = terms[:, : counts[lag]]
            normal = (weighted := own.T * weights[:, lag]) @ own
            normal += RIDGE * normal.diagonal().mean() * np.eye(len(normal))
            parts = weighted @ np.column_stack([samples[:, lag].real, samples[:, lag].imag])
            factors[: len(normal), lag] = np.linalg.solve(normal, parts) @ [1, 1j]
        return factors


def _cleared(traces: EchoTraces, gate: Gate, among: Array, found: Found) -> Array:
    """The field of the numbered pairs, less the echoes of those `found` outside the grid."""
    terms, degrees = _polynomials(traces.pairs[among])
    rows = sampled(np.arange(len(among)), FITTED)
    echoes = [_Echo(traces, gate, among[rows], *own) for own in found]
    left, some = traces.field[among[rows]], terms[rows]
    factors = np.zeros((len(found), len(degrees), len(_lags(traces))), np.complex64)
    for share in SWEEPS:
        for echo, own in zip(echoes, factors, strict=True):
            own += (more := echo.fitted(left, some, degrees[degrees <= share * degrees[-1]]))
            left -= echo.field(some, more)
    field = traces.field[among]
    for (reflector, highest), own in zip(found, factors, strict=True):
        if highest is not None:
            field -= _Echo(traces, gate, among, reflector, highest).field(terms, own)
    return field


def _reflectors(traces: EchoTraces, gate: Gate, grid: Grid) -> Found:
    """From the loudest down."""
    search, found, least = Search(traces, gate.span, gate.window), Found(), 0.0
    outlook, failures = traces.outlook and traces.outlook.towards(grid), 0
    while (
        len(found) < MOST_REFLECTORS
        and failures < MOST_FAILURES
        and (size := search.loudest) > least
    ):
        if not search.is_real(reflector := search.reflector(outlook)):
            failures += 1
        elif (highest := _degrees(reflector, traces, grid)) is None:
            found.append((reflector, None))
            least = max(least, FAINT * size)
        elif search.goes_on_in(
            _cleared(traces, gate, traces.some, [*found, (reflector, highest)]), reflector
        ):
            found.append((reflector, highest))
            continue
        else:
            failures += 1
        search.mute(reflector)
    return found


def without_outsiders(traces: EchoTraces, gate: Gate, grid: Grid) -> EchoTraces:
    """It takes a band to tell an echo's range, and so to find its reflector."""
    if len(traces.k) < FEWEST_FREQUENCIES or gate.repeats(traces):
        return traces
    found = _reflectors(traces, gate, grid)
    if all(highest is None for _, highest in found):
        return traces
    return replace(traces, field=_cleared(traces, gate, np.arange(len(traces.pairs)), found))


def from_the_grid(traces: EchoTraces, grid: Grid) -> tuple[Gate, Array]:
    """The grid's gate, and the part of the field that the grid could have caused."""
    gate = Gate.of(traces, grid)
    return gate, gate.applied(without_outsiders(traces, gate, grid))
