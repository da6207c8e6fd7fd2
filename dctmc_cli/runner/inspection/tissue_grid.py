"""A grid for diffuse light: the tissue that lies between or under the fibres."""

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.files.dataset import Dataset
from dctmc_cli.model.grid import Grid

#: About VOXELS voxels are far finer than the image's detail, which is about half of its depth.
VOXELS = 8000
#: A pair's light goes about half of its distance deep; the grid goes to DEEPEST times the distance.
DEEPEST = 0.6


def tissue_grid(data: Dataset) -> Grid:
    """No voxel is wider than 1/|k|, and a whole number of them fills a slab."""
    tissue, survey = data.tissue, data.measurements.survey
    assert tissue is not None
    measured = np.asarray(np.isfinite(data.scattered).any(axis=0))
    ends = np.vstack([survey.detectors[measured.any(axis=1)], survey.sources[measured.any(axis=0)]])
    depth = DEEPEST * cdist(survey.detectors, survey.sources)[measured].max()
    # Beside the fibres, the light fades within its decay length.
    beside = min(tissue.strength**-0.5, depth / 2)
    margins = np.where(np.ptp(ends, axis=0) < depth, depth, beside)
    if np.isfinite(tissue.ends).any():
        margins = np.where(np.arange(3) == tissue.axis, depth, beside)
    low, high, axis = ends.min(axis=0) - margins, ends.max(axis=0) + margins, tissue.axis
    low[axis], high[axis] = np.clip([low[axis], high[axis]], *tissue.ends)
    spacing = min((np.prod(high - low) / VOXELS) ** (1 / 3), 1 / data.background.band)
    spacing = float(f"{spacing:.2g}")
    if np.isin([low[axis], high[axis]], tissue.ends).all():
        thickness = high[axis] - low[axis]
        spacing = float(f"{thickness / max(np.ceil(thickness / spacing), 2):.6g}")
    shape, center = np.maximum(np.rint((high - low) / spacing), 2), (low + high) / 2
    half = min(shape[axis] * spacing, np.ptp(tissue.ends)) / 2
    # The grid begins on the face.
    center[axis] = low[axis] + half if low[axis] == tissue.ends[0] else high[axis] - half
    return Grid(
        tuple(map(int, shape)),
        spacing,
        tuple(float(f"{x:.6g}") + 0.0 for x in np.round(center / spacing, 3) * spacing),
    )
