"""One frequency's Jacobian as a matrix, from the antennas' fields and with no further solve.

A pair's row is the product of its two total fields. The pairs are highly redundant, so they are
combined into an orthonormal basis of J's range: that of random mixtures of a sample of its columns
(Halko, Martinsson and Tropp, 2011).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.numerics import AntennaFields, Array
from dctmc_cli.numerics.linalg import column_energy
from dctmc_cli.numerics.threads import threaded_map

#: A step has ROW_ENTRIES/voxels rows of J, clipped to the range ROWS.
ROW_ENTRIES, ROWS = 3e7, (300, 600)
#: The bytes of one entry of those rows, with the copies that a step makes of it.
ROW_BYTES = 48
#: A basis of r vectors is found on SAMPLED_VOXELS·r voxels.
SAMPLED_VOXELS = 5
#: The pairs' rows are formed in blocks of BLOCK_ENTRIES entries, which stay in the cache.
BLOCK_ENTRIES = 2**18
#: Beyond MOST_PAIRS pairs, a seeded sample of that size stands for all.
MOST_PAIRS = 6000
#: A combination is determined by the data if it stands 2σ above the noise: a power of 4σ².
SIGNIFICANT = 4.0


@dataclass(frozen=True, eq=False)
class Rows:
    """`jacobian` (r, N) and `residual` (r,), relative to the norm of that frequency's data.

    `determined` counts the combinations whose data stand above the residual.
    """

    jacobian: Array
    residual: Array
    determined: int


def row_count(voxels: int) -> int:
    """For all the frequencies together."""
    return int(np.clip(ROW_ENTRIES / voxels, *ROWS))


def _pairs(data: FrequencyData, weights: Array, *matrices: Array) -> tuple[Array, ...]:
    """Each independent pair's detector, source and weight, and its weighted value in each matrix.

    A pair and its reciprocal have the same row, and count as their mean.
    """
    counts, sums = weights**2, [weights**2 * matrix for matrix in matrices]
    if data.monostatic:
        counts, *sums = (np.triu(m) + np.triu(m.T, 1) for m in (counts, *sums))
    where = np.nonzero(counts)
    weights = np.sqrt(counts[where])
    if len(weights) > MOST_PAIRS:
        chosen = np.sort(np.random.default_rng(0).choice(len(weights), MOST_PAIRS, replace=False))
        where = where[0][chosen], where[1][chosen]
        weights = weights[chosen] * np.sqrt(len(weights) / MOST_PAIRS)
    return *where, weights, *(weights * m[where] / counts[where] for m in sums)


def gain_errors(data: FrequencyData, weighting: Array, residual: Array) -> Array:
    """The (a_d + b_s)·total field (detectors, sources) that is nearest to the `residual`."""
    total = data.direct + data.field
    power, pull = np.abs(weighting * total) ** 2, weighting**2 * total.conj() * residual
    normal = np.block([[np.diag(power.sum(1)), power], [power.T, np.diag(power.sum(0))]])
    errors = linalg.lstsq(normal, np.append(pull.sum(1), pull.sum(0)), 1e-10)[0]
    return np.add.outer(errors[: len(total)], errors[len(total) :]) * total


def _gain_directions(data: FrequencyData, detectors: Array, sources: Array, total: Array) -> Array:
    """An orthonormal basis (pairs, ·) of what errors of the gains add to the pairs' `total`."""
    ends = [np.eye(n)[own] for n, own in zip(data.mask.shape, (detectors, sources), strict=True)]
    return linalg.orth(total[:, None] * (ends[0] + ends[1] if data.monostatic else np.hstack(ends)))


def leading_rows(
    data: FrequencyData, fields: AntennaFields, weighting: Array, most: int, free_gains: bool
) -> Rows:
    """Up to `most` rows, for the pairs that have any `weighting` (detectors, sources).

    With `free_gains`, they are blind to whatever the antennas' gains could account for.
    """
    detectors, sources, weights, measured, residual, direct = _pairs(
        data, weighting, data.field, data.field - fields.value, data.direct + 0 * data.field
    )
    size, factors = fields.lit.shape[-1], (weights[:, None] / weights.max()).astype(np.float32)

    def columns(voxels: Array | slice) -> Array:
        seen, lit = fields.seen[..., voxels], fields.lit[..., voxels]
        block = seen[detectors, 0] * lit[sources, 0]
        for component in range(1, seen.shape[1]):
            block += seen[detectors, component] * lit[sources, component]
        return block

    # A brightly lit voxel lies near an antenna, where few other voxels resemble it.
    light = column_energy(fields.lit.reshape(-1, size)) ** 0.5
    chances, count = light / light.sum(), min(SAMPLED_VOXELS * most, int(np.count_nonzero(light)))
    random = np.random.default_rng(0)
    sample = random.choice(size, count, replace=False, p=chances)
    mixes = random.standard_normal((count, min(most, count, len(weights)))) / light[sample, None]
    mixes = (mixes / np.abs(mixes).max()).astype(np.complex64)
    spanning, skipped = factors * columns(sample) @ mixes, 0
    if free_gains:
        gains = _gain_directions(data, detectors, sources, direct + measured)
        spanning, skipped = np.hstack([gains, spanning]), gains.shape[1]
        residual = residual - gains @ (gains.conj().T @ residual)
    basis = linalg.qr(spanning, mode="economic", check_finite=False)[0][:, skipped:]
    # With the rest of the residual among the vectors, no part of the gradient is lost.
    rest = residual - basis @ (basis.conj().T @ residual)
    if np.linalg.norm(rest) > 1e-2 * np.linalg.norm(residual):
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    mixing, width = (factors * basis.conj()).T.astype(np.complex64), BLOCK_ENTRIES // len(weights)
    blocks = [slice(first, first + max(width, 32)) for first in range(0, size, max(width, 32))]
    jacobian = np.hstack(threaded_map(lambda block: mixing @ columns(block), blocks))
    jacobian = (float(weights.max()) * fields.slope(jacobian)).astype(np.complex64)
    noise = np.mean(np.abs(residual) ** 2)
    significant = np.sum(np.abs(basis.conj().T @ measured) ** 2 > SIGNIFICANT * noise)
    return Rows(jacobian, basis.conj().T @ residual, max(1, int(significant)))
