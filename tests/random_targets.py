"""Seeded random 3D experiments, which no default was fitted to."""

import numpy as np


def random_experiment(seed, whole_voxels=False):
    """A config with several boxes and spheres, some hollow or weakly negative, and χ up to 1.75.

    The spheres' edges fill parts of voxels; `whole_voxels` gives only boxes, on the lattice.
    """
    random = np.random.default_rng([seed, 7])
    nx, ny = random.choice(np.arange(12, 19), 2, replace=False)
    shape = np.array([nx, ny, round(2000 / (nx * ny))])
    shapes = []
    for index in range(random.integers(2, 5)):
        negative = index >= 2 and random.random() < 0.5
        value = -0.03 if negative else 1.0 if index == 0 else random.uniform(0.4, 1)
        if whole_voxels or random.random() < 0.5:
            size = np.minimum(random.integers(2, 7, 3), shape - 2)
            corner = random.integers(1, shape - size)
            body = {"kind": "box", "center": corner + size / 2 - shape / 2, "size": size}
            hole = body | {"size": size - 2} if size.min() > 2 else None
        else:
            radius = random.uniform(1.5, min(3.2, shape.min() / 2 - 0.5))
            center = random.uniform(-1, 1, 3) * (shape / 2 - radius - 0.5)
            body = {"kind": "sphere", "center": center, "radius": radius}
            hole = body | {"radius": radius / 2}
        shapes.append(body | {"value": value})
        if hole and random.random() < 0.35:
            shapes.append(hole | {"value": 0})
    plane = {"kind": "plane", "shape": shape[:2] + 6, "spacing": 1}
    return {
        "medium": {"wavenumber": 0.2},
        "grid": {"shape": shape, "spacing": 1},
        "target": {"contrast": [0.05, 0.3, 0.9, 1.75][seed % 4], "shapes": shapes},
        "sources": plane | {"z": -(shape[2] + 1) / 2},
        "detectors": plane | {"z": (shape[2] + 1) / 2},
    }
