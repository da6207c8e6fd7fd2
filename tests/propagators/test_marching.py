"""A camera's images, by marching and by the volume integral, against the series."""

import numpy as np
import pytest
from holograms import K, ball, hologram

from dctmc_cli.acquisition.camera import Camera, rotations_about
from dctmc_cli.model.grid import Grid
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.propagators.backend import Backend


def gap(radius, index, spacing, degrees, path="marching", ndim=3, focus=0.0, turn=0.0):
    """The distance from the series, relatively, and the propagator's own estimate of it."""
    tilt, center = np.radians(degrees), np.array([0.3, -0.2, 0.4])[:ndim]
    light = np.array([np.sin(tilt), *[0] * (ndim - 2), np.cos(tilt)])
    shape, pixels = (int((2 * radius + 2) / spacing),) * ndim, int(3 * radius / 0.28)
    rotations = rotations_about(np.array([ndim - 2, 2.0, ndim - 2]), np.array([turn]), ndim)
    survey = Camera((pixels,) * (ndim - 1), 0.28, 1, 0.9, focus).survey(light[None], rotations)
    grid, backend = Grid(shape, spacing, (0.0,) * ndim), Backend(0, forced=path)
    operator = ForwardOperator(grid, survey, np.array(K + 0j), backend=backend)
    chi = ((1 + ball(shape, spacing, radius, index, center)) ** 2 - 1).ravel() / (4 * np.pi)
    true = hologram(radius, index, rotations[0] @ center, light, pixels, 0.28, focus=focus) - 1
    return np.linalg.norm(operator(chi, 1e-4)[:, 0] - true.ravel()) / np.linalg.norm(true), (
        operator.error(chi)
    )


@pytest.mark.parametrize("degrees", [0, 30, 45])
def test_a_large_sphere_is_within_4_percent_and_within_the_estimate(degrees):
    error, estimate = gap(12, 1.03, 0.45, degrees)
    assert error < 0.04 and error < 1.3 * estimate


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_turned_and_defocused_sample(ndim):
    assert gap(4, 1.03, 0.3, 20, ndim=ndim, focus=3, turn=1.0)[0] < 0.05


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_volume_integral_serves_a_sample_too_strong_for_marching(ndim):
    exact, marched = (gap(1.5, 1.2, 0.1, 30, path, ndim)[0] for path in ("fft", "marching"))
    assert exact < 0.06 and exact < marched / 2
