"""A new kind of background is a subclass, which a data set names, and no other change."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from dctmc_cli import api
from dctmc_cli.appraisal.bars.information import wave_count
from dctmc_cli.appraisal.caveats import coarse_grid
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.model.background import Background, ascending, highest
from dctmc_cli.runner.arguments import as_config
from dctmc_cli.runner.inspection.suggestion import suggest_grid
from dctmc_cli.runner.setup.posing import pose

SCENE = {
    "medium": {"wavenumber": 0.7},
    "grid": {"shape": [12, 12], "spacing": 1},
    "target": {"shapes": [{"kind": "box", "center": [1, 0], "size": [4, 4], "value": 0.01}]},
    "sources": {"kind": "ring", "count": 10, "radius": 10},
    "detectors": {"kind": "ring", "count": 12, "radius": 11},
    "noise": {"level": 0.02},
}


@dataclass(frozen=True)
class Resolving(Background):
    """Its resolution has nothing to do with k."""

    finest: float = 1.0

    @property
    def band(self):
        return 2 * np.pi / self.finest


class Brighter(Background):
    def green(self, sources, points):
        return 2 * super().green(sources, points)


@pytest.fixture(scope="module")
def data():
    return api.simulate(SCENE)


def posed(monkeypatch, data, background):
    own = property(lambda self: background.at(highest(self.measurements.wavenumbers)))
    monkeypatch.setattr(Dataset, "background", own)
    return pose(as_config(SCENE), data).problem


@pytest.mark.parametrize(
    ("background", "period", "optimiser"),
    [
        (Background(), 2 * np.pi / 0.7, "quasi-newton"),
        (Resolving(finest=30), 30, "levenberg-marquardt"),
        (Resolving(finest=4), 4, "quasi-newton"),
    ],
)
def test_what_depends_on_the_resolution_asks_the_background(
    monkeypatch, data, background, period, optimiser
):
    problem = posed(monkeypatch, data, background)
    # The band is a disc of radius 4π/period, and the grid's wavevectors are 2π/12 apart.
    assert wave_count(problem.frequencies[0]) == pytest.approx(np.pi * (24 / period) ** 2)
    assert [own.code for own in coarse_grid(problem.operator)] == ["coarse-grid"] * (period < 6)
    assert problem.plan.optimiser == optimiser
    assert suggest_grid(data).spacing <= period / 8


def test_the_transducers_send_the_green_function_of_the_background(monkeypatch, data):
    plain, bright = (posed(monkeypatch, data, b).frequencies[0] for b in (Background(), Brighter()))
    voxels = np.arange(5)
    np.testing.assert_allclose(bright.direct, 2 * plain.direct)
    for side in ("source_rows", "detector_rows"):
        rows = [getattr(own.matrices, side)(voxels) for own in (bright, plain)]
        np.testing.assert_allclose(rows[0], 2 * rows[1])


def test_a_background_in_which_no_wave_travels_is_inverted(monkeypatch, data):
    steady = replace(data, measurements=replace(data.measurements, wavenumbers=np.array([0.15j])))
    truth = data.truth.chi
    field = posed(monkeypatch, steady, Resolving(finest=16)).operator(truth)
    field *= 1 + 1e-3 * np.random.default_rng(0).standard_normal(field.shape)
    steady = replace(steady, measurements=replace(steady.measurements, scattered=field))
    result = api.invert(SCENE, steady)
    assert np.linalg.norm(result.chi - truth) < 0.6 * np.linalg.norm(truth)


def test_steady_light_is_the_lowest_frequency_of_diffusion():
    k = 1j * np.sqrt(0.015 - 1j * np.array([0.01, 0, 0.02]))
    assert ascending(k).tolist() == [1, 0, 2]
    assert highest(k) == k[2]
