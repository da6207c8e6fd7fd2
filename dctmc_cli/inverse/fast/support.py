"""Which voxels may hold the target: first from the data alone, then from an image's residual."""

import numpy as np
from scipy import ndimage

from dctmc_cli.data.frequency import ROUND_OFF, FrequencyData
from dctmc_cli.data.noise import noise_edge
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import column_energy, leading_svd
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.problem import Image

#: With under FEWEST_TRANSDUCERS sources or detectors, the indicator is too weak to trust.
FEWEST_TRANSDUCERS = 24
#: With under RIM_SHARE·Σ|χ| on a support's rim, the repair's one more layer is enough.
RIM_SHARE = 0.25
#: A voxel with |χ| < TRACE·max|χ| holds no trace of the target.
TRACE = 0.02


def indicator(frequency: FrequencyData, assumed: float) -> Array | None:
    """log₁₀ t (N,) above the threshold for keeping a voxel, whatever the contrast.

    t = (A_nᴴ(ΦΦᴴ + f²)⁻¹A_n · B_nᴴ(Φᵀconj(Φ) + f²)⁻¹B_n)^−½ is the strength of a point scatterer
    at n whose field could hide in the data. f is the floor that the noise, taken as at least
    `assumed`, gives Φ's singular values. Unlike a ratio to ‖A_n‖‖B_n‖, t does not favour deep
    voxels. Inside a target it spans about two decades, and more when the floor is low enough to
    resolve the target's shadowed parts.

    None if Φ has too few sources or detectors to have a null space, which is what shows emptiness.
    """
    filled = frequency.filled
    if filled is None or min(filled.data.shape) < FEWEST_TRANSDUCERS:
        return None
    error = max(filled.error, assumed * frequency.rms)
    rank = 64 if error > 0 else 256
    while True:
        left, singular, right = leading_svd(filled.data, rank)
        floor = max(error * noise_edge(filled.data.shape) / singular[0], 3 * ROUND_OFF)
        signal = int(np.sum(singular > floor * singular[0]))
        if signal < rank or rank >= min(filled.data.shape):
            break
        rank *= 2
    if signal == 0 or signal > 0.8 * min(filled.data.shape):
        return None
    keep = min(len(singular), signal + 10)
    weights = 1 / ((singular[:keep] / singular[0]) ** 2 + floor**2)
    sides = (
        (left[:, :keep], frequency.matrices.detector_rows),
        (right[:keep].T, frequency.matrices.source_rows),
    )

    def strength(block: Array) -> Array:
        score = np.zeros(len(block))
        for vectors, rows_of in sides:
            rows = rows_of(block)
            along = vectors.conj().T @ rows
            if floor > 1e-6:
                across = column_energy(rows) - column_energy(along)
            else:
                # The difference of the squares would be all round-off.
                across = column_energy(rows - vectors @ along)
            score -= np.log10(weights @ np.abs(along) ** 2 + across / floor**2) / 2
        return score

    blocks = voxel_blocks(np.arange(frequency.grid.size), max(filled.data.shape))
    score = np.concatenate(threaded_map(strength, blocks))
    return score - np.sort(score)[-10:].mean() + 1.6 - 0.125 * np.log10(floor)


def joint_indicator(frequencies: list[FrequencyData], assumed: float) -> Array | None:
    """The mean indicator of the frequencies that have one."""
    scores = [
        score for frequency in frequencies if (score := indicator(frequency, assumed)) is not None
    ]
    return np.mean(scores, axis=0) if scores else None


def choose_support(grid: Grid, score: Array | None, margin: float) -> Array:
    """The voxels within `margin` decades of the threshold, or all if little would be saved.

    The indicator falls short of the rim of a large, smooth body, whose field continues
    analytically some way into it; and on the FFT path a smaller support is hardly quicker.
    """
    if score is None:
        return np.arange(grid.size)
    count = int(np.sum(score > -margin))
    if count > 0.8 * grid.size or count > max(0.25 * grid.size, 2000):
        return np.arange(grid.size)
    return np.flatnonzero(score > -margin)


def dilate(grid: Grid, voxels: Array) -> Array:
    """The voxels together with those that share a face with one."""
    marked = np.zeros(grid.size, bool)
    marked[voxels] = True
    return np.flatnonzero(ndimage.binary_dilation(marked.reshape(grid.shape)))


def occupied(chi: Array, share: float) -> Array:
    """The voxels whose |χ| exceeds `share` times the largest."""
    return np.flatnonzero(np.abs(chi) > share * np.abs(chi).max())


def outline(grid: Grid, image: Image) -> Array:
    """The voxels that hold a trace of the target, with a rim: noise hides the faintest ones."""
    return dilate(grid, occupied(image.chi, TRACE)) if image.chi.any() else image.voxels


def cramped(grid: Grid, image: Image) -> bool:
    """Whether the image piles up against the rim of its support, other than the grid's.

    The indicator shows only the core of a body that the data barely resolve. A smaller and denser
    body can then fit to the noise, so the misfit does not reveal that the support is too tight.
    """
    rim = dilate(grid, np.setdiff1d(np.arange(grid.size), image.voxels))
    return bool(np.abs(image.chi[rim]).sum() > RIM_SHARE * np.abs(image.chi).sum())


def doubled(grid: Grid, score: Array, voxels: Array) -> Array:
    """The voxels, and as many again of those with the highest indicator `score` (N,)."""
    outside = np.setdiff1d(np.arange(grid.size), voxels)
    return np.union1d(voxels, outside[np.argsort(-score[outside])[: len(voxels)]])
