"""Free surfaces, media that go on, density and TE against independent solutions."""

import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist
from series import cylinder_field, ring

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.background import Background, Surface
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.operator.forward import ForwardOperator


def field(medium, grid, chi, survey, k, density=None):
    model = chi if density is None else np.array([chi, density])
    return ForwardOperator(grid, survey, np.array(k), medium)(model)


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def share_in_disc(grid, radius, center):
    fine = grid.refined(8)
    inside = np.linalg.norm(fine.points() - center, axis=1) < radius
    return inside.reshape(grid.shape[0], 8, -1, 8).mean(axis=(1, 3))


def line_source(k, strength, first, second):
    return 1j * np.pi * strength**2 * special.hankel1(0, k * cdist(first, second))


@pytest.mark.parametrize(
    ("permittivity", "density", "te", "distance"),
    [
        (1.3, 1.0, False, 300),
        (0.9, 1.4, False, 70),
        (1.0, 0.7, False, 45),
        (3.0, 3.0, True, 300),
        (1.5 + 0.3j, 1.5 + 0.3j, True, 45),
    ],
)
def test_a_cylinder_with_density_or_in_te_agrees_with_its_series(
    permittivity, density, te, distance
):
    grid, k, center = Grid((76, 74), 0.5, (3.0, -2.0)), 0.16, np.array([3.4, -1.7])
    share, chi = share_in_disc(grid, 17, center), (permittivity - 1) / (4 * np.pi)
    survey = Survey(ring(5, distance / 2) + center, ring(17, 100))
    expected = cylinder_field(k, 17, chi, center, survey.sources, survey.detectors, False, density)
    rho = None if te else 1 + (density - 1) * share
    found = field(Medium(te=te, dense=not te), grid, chi * share, survey, k, rho)
    assert gap(found, expected) < 0.02


def test_plane_waves_light_a_dense_cylinder():
    grid, survey = Grid((60, 60), 1.0, (0.0, 0.0)), Survey(ring(3, 1), ring(20, 90), True)
    share = share_in_disc(grid, 25, (0, 0))
    expected = cylinder_field(
        0.2, 25, 0.02, np.zeros(2), survey.sources, survey.detectors, True, 1.2
    )
    found = field(Medium(dense=True), grid, 0.02 * share, survey, 0.2, 1 + 0.2 * share)
    assert gap(found, expected) < 0.02


@pytest.mark.parametrize("speed", [0.75, 1.7, 4.0])
@pytest.mark.parametrize(
    "surface",
    [Surface(1, 0, 1), Surface(1, 0.5, 1), Surface(1, 40.3, -1), Surface(0, -3.2, 1), None],
)
def test_a_uniform_half_space_has_its_image_source(speed, surface):
    """Transducers are on nodes, between them, next to the surface and beyond the grid."""
    grid, k = Grid((70, 40), 1.0, (35.0, 20.0)), 0.75 * min(speed, 1)
    sources = np.array([[10.5, 2.5], [30.2, 1.1], [0.0, 38.0]])
    detectors = np.array([[20.5, 1.5], [68.0, 2.0], [41.3, 39.2], [77.7, 20.1], [22.0, 17.9]])
    total = line_source(k / speed, k, detectors, sources)
    if surface:
        total -= line_source(k / speed, k, detectors, surface.mirrored(sources))
    chi, survey = np.full(grid.shape, (speed**-2 - 1) / (4 * np.pi)), Survey(sources, detectors)
    found = field(
        Medium(Background(k, surface, extend=True)), grid, chi, survey, k
    ) + survey.direct(k + 0j)
    assert gap(found, total) < 0.02


@pytest.mark.parametrize("level", [-14.0, -30.4])
def test_a_body_under_a_free_surface_scatters_with_its_mirror_image(level):
    """The reference is the volume integral for both bodies, lit by both sources."""
    grid, k, surface = Grid((24, 24), 1.0, (0.0, 0.0)), 0.3, Surface(1, level, 1)
    chi = 0.03 * share_in_disc(grid, 9, (1, -1))
    survey = Survey(np.array([[-60.0, 5], [3.3, -13]]), np.array([[70.0, -9], [5, 50], [14, 2]]))
    bodies = [grid.points(), surface.mirrored(grid.points())]
    between = [cdist(bodies[0], body) for body in bodies]
    with np.errstate(all="ignore"):
        own, mirror = (1j * np.pi * k**2 * special.hankel1(0, k * r) for r in between)
    ka = k / np.sqrt(np.pi)
    np.fill_diagonal(own, 2j * np.pi**2 * ka * special.hankel1(1, ka) - 4 * np.pi)
    seen, lit = (
        line_source(k, k, bodies[0], side) - line_source(k, k, bodies[1], side)
        for side in (survey.detectors, survey.sources)
    )
    total = np.linalg.solve(np.eye(grid.size) - (own - mirror) * chi.ravel(), lit)
    echo = -line_source(k, k, survey.detectors, surface.mirrored(survey.sources))
    found = field(Medium(Background(k, surface)), grid, chi, survey, k)
    assert gap(found - echo, seen.T * chi.ravel() @ total) < 0.02
