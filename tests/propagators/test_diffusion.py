"""Diffuse light's forward model, against a series and against finite volumes."""

import numpy as np
import pytest
from diffuse_references import REFLECTION, slab_volumes, sphere_series

from dctmc_cli import api
from dctmc_cli.model.tissue import reflection_factor

BULK = 0.01, 1.0


def scene(shape, inside, hertz, grid, sources, detectors, **medium):
    return {
        "medium": {"diffuse": {"absorption": BULK[0], "scattering": BULK[1]}, "frequency": hertz}
        | medium,
        "grid": grid | {"unit": "mm"},
        "target": {"shapes": [shape | {"absorption": inside[0], "scattering": inside[1]}]},
        "sources": {"kind": "points", "positions": np.asarray(sources).tolist()},
        "detectors": {"kind": "points", "positions": np.asarray(detectors).tolist()},
    }


def change(config):
    """Φ over the direct light (frequencies, detectors, sources)."""
    data = api.simulate(config).measurements
    return data.scattered / [data.survey.direct(k) for k in data.wavenumbers]


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("inside", [(0.04, 1.0), (0.01, 2.0), (0.005, 0.5)])
def test_a_sphere_is_within_two_percent_of_the_series(inside):
    sources = np.array([[0, 0, -18], [12, 3, -9]])
    detectors = np.array([[0, 0, 20], [15, 0, 9], [-4, 16, -5], [6, -3, -15]])
    sphere, grid = {"kind": "sphere", "radius": 6}, {"shape": [14] * 3, "spacing": 1.0}
    found = change(scene(sphere, inside, [0, 3e8], grid, sources, detectors))
    for own, hertz in zip(found, (0, 3e8), strict=True):
        assert error(own, sphere_series(BULK, inside, 6, hertz, sources, detectors)) < 0.02


@pytest.mark.parametrize(("inside", "hertz"), [((0.04, 1.0), 0), ((0.02, 2.0), 2e8)])
def test_a_slab_agrees_with_finite_volumes(inside, hertz):
    distances = [10, 15, 20]
    detectors = [[x, 0, z] for z in (0, 20) for x in distances]
    disc = {"kind": "cylinder", "radius": 6, "height": 6, "center": [0, 0, 9]}
    grid = {"shape": [14, 14, 8], "spacing": 1.0, "center": [0, 0, 9]}
    found = change(
        scene(disc, inside, hertz, grid, [[0, 0, 0]], detectors, boundaries={"z": [0, 20]})
    )
    same, robin = (
        slab_volumes(BULK, inside, 6, (6, 12), 20, hertz, distances, m) for m in (1.5, 0)
    )
    assert error(found.reshape(2, 3), same) < 0.02
    # The two kinds of boundary differ only for light that stays near a face.
    assert error(found.reshape(2, 3)[1], robin[1]) < 0.02


def test_a_face_reflects_as_haskell_found():
    assert reflection_factor(1.0) == pytest.approx(1)
    assert reflection_factor(1.4) == pytest.approx(REFLECTION, abs=0.005)


def test_the_faces_may_lie_along_any_axis():
    def along(order, name):
        ball = {"kind": "sphere", "radius": 3, "center": np.array([1, 0, 4])[order].tolist()}
        grid = {
            "shape": np.array([5, 4, 4])[order].tolist(),
            "spacing": 2,
            "center": ball["center"],
        }
        ends = np.array([[[-8, 1, 0]], [[9, 2, 0]]])[:, :, order]
        return change(scene(ball, (0.03, 1.5), 1e8, grid, *ends, boundaries={name: [0, None]}))

    assert along([2, 0, 1], "x") == pytest.approx(along([0, 1, 2], "z"), rel=1e-8)
