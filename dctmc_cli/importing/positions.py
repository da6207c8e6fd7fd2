"""Transducers from the coordinates that come with each measurement."""

import logging
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)


def _fill_their_plane(points: Array) -> bool:
    """Whether points (n, 2) cover an area, as a planar array does, or only outline one."""
    points = points - points.mean(axis=0)
    try:
        walls = ConvexHull(points).equations
    except QhullError:
        return False
    depth = -np.max(points @ walls[:, :2].T + walls[:, 2], axis=1)
    return bool(np.any(depth > 0.35 * -walls[:, 2].max()))


def flattened(
    path: Path, sources: Array, detectors: Array, ndim: int | None
) -> tuple[Array, Array]:
    """Without a third coordinate that is the same for all, unless they form a planar array."""
    both = np.vstack([sources, detectors])
    constant = np.flatnonzero(np.ptp(both, axis=0) == 0)
    if both.shape[1] == 3 and len(constant) and ndim != 3:
        kept = np.arange(3) != constant[-1]
        if ndim == 2 or not _fill_their_plane(both[:, kept]):
            log.info(
                "%s: %s is the same throughout, so the data are 2D; if not, add --dimensions 3",
                path,
                "xyz"[constant[-1]],
            )
            return sources[:, kept], detectors[:, kept]
    if ndim not in (None, both.shape[1]):
        raise InputError(f"{path}: its positions are {both.shape[1]}D; drop --dimensions")
    return sources, detectors


def section(path: Path, sources: Array, receivers: Array, ndim: int | None) -> tuple[Array, Array]:
    """A survey along one line on the map is a vertical section, with x along the line."""
    both = np.vstack([sources, receivers])
    offsets = both[:, :2] - both[0, :2]
    spread, axes = np.linalg.eigh(offsets.T @ offsets)
    if ndim == 3 or spread[0] > 1e-4 * spread[1]:
        return flattened(path, sources, receivers, ndim)
    along = axes[:, 1] * np.sign(axes[np.argmax(np.abs(axes[:, 1])), 1])
    log.info("%s: the survey lies along one line, so it is 2D: x runs along it, and y is up", path)
    flat = np.column_stack([both[:, :2] @ along, both[:, 2]])
    return flat[: len(sources)], flat[len(sources) :]
