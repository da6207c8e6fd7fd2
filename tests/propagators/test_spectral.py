"""The spectral volume integral against the series for a layered sphere."""

import numpy as np
import pytest
from holograms import K
from series import bowl, layered_field
from tanks import CENTER, painted

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import threads
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.propagators.backend import Backend


def gap(width, distance, density=1, ks=(K,), index=1.03, voxels=4):
    """With `voxels` voxels to the shortest wavelength."""
    layers = [(width / 4, 0.98, 1), (width / 2, index, density)]
    grid = Grid((voxels * width + 6,) * 3, 1 / voxels, (0.0,) * 3)
    survey, (chi, heavy) = (
        Survey(bowl(1, distance), bowl(200, distance + 0.1)),
        painted(grid, layers),
    )
    medium, backend = Medium(dense=density != 1), Backend(0, forced="spectral")
    operator = ForwardOperator(grid, survey, np.array(ks) + 0j, medium, backend)
    field = operator(np.array([chi, heavy]) if medium.dense else chi, 1e-3)[0]
    true = layered_field(ks[0], layers, CENTER, survey.sources, survey.detectors)
    return np.linalg.norm(field - true) / np.linalg.norm(true)


@pytest.mark.parametrize(("density", "voxels"), [(1, 4), (1.1, 5)])
@pytest.mark.slow
def test_a_sphere_20_wavelengths_wide_is_within_1_percent(density, voxels):
    assert gap(20, 18, density, voxels=voxels) < 0.01


@pytest.mark.parametrize("distance", [3.9, 7, 300])
def test_receivers_inside_the_grid_by_its_corners_and_far_away(distance):
    assert gap(6, distance) < 0.025


def test_a_low_frequency_on_its_coarser_mesh_with_absorption():
    assert gap(8, 10, ks=(K / 2 + 0.02j, K), index=1.03 + 0.01j) < 0.03


def test_the_size_of_a_batch_changes_no_product(monkeypatch):
    grid, survey = Grid((8,) * 3, 0.25, (0.0,) * 3), Survey(bowl(11, 9), bowl(7, 9.1))
    chi = painted(grid, [(0.8, 1.1, 1)])[0].ravel()

    def products(size):
        monkeypatch.setattr(threads, "MOST_SHOTS", size)
        backend = Backend(0, forced="spectral")
        at = ForwardOperator(grid, survey, np.array(K + 0j), backend=backend).linearize(chi, 1e-6)
        return at.value, at.jvp(chi), at.vjp(at.value)

    for alone, together in zip(products(1), products(3), strict=True):
        assert np.linalg.norm(together - alone) < 1e-12 * np.linalg.norm(alone)


@pytest.mark.parametrize(
    ("settings", "spectral"),
    [
        ([], True),
        (["solver.variant=standard"], False),
        (["solver.path=fft"], False),
        (["medium.wavenumber=1"], False),
        (["grid.shape=[12,12,12]"], False),
    ],
)
def test_the_papers_voxels_stay_where_they_serve(settings, spectral):
    around = {"kind": "sphere", "count": 4, "radius": 40}
    config = {"medium": {"wavenumber": 1.5}, "grid": {"shape": [30] * 3, "spacing": 1}}
    config = api.load_config(config | {"sources": around, "detectors": around}, settings)
    assert api.operator(config).by_shots == spectral
