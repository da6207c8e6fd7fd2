"""The check for skipped cycles, on scenes whose phase is hard to unwrap."""

import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.appraisal.cycles import skips_cycles
from dctmc_cli.runner.setup.posing import pose


@pytest.mark.parametrize("seed", [31, 109, 113])
def test_a_phase_that_unwraps_the_wrong_way_does_not_condemn_the_true_image(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "runs" / "benchmark")
    from scenes import RECIPES, draw

    config, data = draw(next(r for r in RECIPES if r.name == "wide-ring-ball-7rad-1%"), seed)
    (frequency,) = pose(api.load_config(config), data).problem.frequencies
    assert frequency.travel_times.phase.min() < -3.2
    assert not skips_cycles(frequency, data.truth.chi.ravel())
