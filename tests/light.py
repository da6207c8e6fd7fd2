"""Small scans with diffuse light. Lengths are in mm."""

import numpy as np

from dctmc_cli import api
from dctmc_cli.data.direct_wave import direct_fields

BULK = {"absorption": 0.01, "scattering": 1.0}
GRID = {"shape": [7, 7, 5], "spacing": 4.0, "unit": "mm"}
FLAGS = {"length_unit": "mm", "diffuse": BULK, "boundaries": {"z": [-10, 10]}}
#: An import stores its lengths in metres.
IN_METRES = {"grid": {"shape": GRID["shape"], "spacing": 0.004}}
FIBRES = {"kind": "plane", "shape": [4, 4], "spacing": 8}


def slab(hertz=0, **inside):
    box = {"kind": "box", "size": [12, 12, 12], "center": [4, 0, 0]}
    return {
        "medium": {"diffuse": BULK, "boundaries": FLAGS["boundaries"], "frequency": hertz},
        "grid": GRID,
        "target": {"shapes": [box | (inside or {"absorption": 0.02})]},
        "sources": FIBRES | {"z": -10},
        "detectors": FIBRES | {"z": 10},
    }


def recorded(config, noise=0.0):
    """The simulation; and its fibres, total field and reference, through unequal couplings."""
    data, random = api.simulate(config), np.random.default_rng(0)
    survey, k = data.measurements.survey, data.measurements.wavenumbers
    direct, turns = direct_fields(survey, k), 1j * (k.real > 0)[:, None, None]
    sides = [random.normal(0, 0.3, (2, *shape)) for shape in ((16, 1), (1, 16))]
    couplings = -np.exp(sum(size + turns * phase for size, phase in sides))
    fields = couplings * np.array([direct + data.scattered, direct])
    fields *= 1 + noise * (
        random.normal(size=fields.shape) + turns * random.normal(size=fields.shape)
    )
    return data, (survey.sources, survey.detectors), *fields


def ratios(data):
    """The total field over the direct one."""
    own = data.measurements
    return 1 + own.scattered / direct_fields(own.survey, own.wavenumbers)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)
