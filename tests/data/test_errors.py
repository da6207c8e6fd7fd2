"""Data whose entries have errors of their own."""

from dataclasses import replace

import numpy as np
import pytest

from dctmc_cli import api
from dctmc_cli.instrument.projection import FreeResponses
from dctmc_cli.problem.loss import Amplitudes, Entries, Loss

GRID = {"grid": {"shape": [14, 14], "spacing": 1.0}}
RING = {"kind": "ring", "count": 20, "radius": 13}
SCENE = GRID | {
    "medium": {"wavenumber": 0.7},
    "sources": RING,
    "detectors": RING | {"radius": 14},
    "target": {
        "shapes": [{"kind": "sphere", "center": [1, 0], "radius": 3.5, "permittivity": 1.25}]
    },
}


def unevenly_noisy(errors_stated):
    """A third of the detectors have a hundred times the noise of the others."""
    data, random = api.simulate(SCENE), np.random.default_rng(1)
    errors = data.rms * np.where(np.arange(20) % 3, 0.01, 1.0)[None, :, None] * np.ones((1, 1, 20))
    noise = errors * (random.normal(size=(1, 20, 20, 2)) @ [1, 1j]) / np.sqrt(2)
    noisy = replace(data.measurements, scattered=data.scattered + noise)
    return replace(data, measurements=replace(noisy, errors=errors if errors_stated else None))


def error_of(result):
    truth = result.data.truth.chi
    return np.linalg.norm(result.chi - truth) / np.linalg.norm(truth)


def test_stated_errors_keep_noisy_channels_from_spoiling_the_image():
    result = api.invert(GRID, unevenly_noisy(True))
    assert result.exit_code == 0
    assert error_of(result) < 0.15
    assert result.misfit == pytest.approx(result.noise_level, rel=0.5)


@pytest.mark.parametrize("kind", [Loss, Amplitudes, FreeResponses])
def test_a_weighted_loss_has_the_slope_that_it_states(kind):
    random = np.random.default_rng(0)
    field, direct, predicted, change = random.normal(size=(4, 6, 5, 2)) @ [1, 1j]
    mask, weights = np.ones((6, 5), bool), random.uniform(0.1, 3, (6, 5))
    data, loss = Entries(field, 5 * direct, mask, ~mask, weights), kind(None)
    after, before = (loss.compare(data, predicted + h * change).energy for h in (1e-6, -1e-6))
    slope = -2 * np.vdot(loss.compare(data, predicted).weighted(), change).real
    assert (after - before) / 2e-6 == pytest.approx(slope, rel=1e-3)
