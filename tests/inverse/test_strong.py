"""Strong bodies at one frequency, with data from a finer grid."""

import numpy as np
import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.inverse.fast import cycles


def solved(monkeypatch, number, seed=0):
    monkeypatch.syspath_prepend(ROOT / "runs" / "benchmark")
    from strong import draw_strong

    config, data = draw_strong(number, seed)
    result = api.invert(api.load_config(config), data)
    return result, np.linalg.norm(result.chi - data.truth.chi) / np.linalg.norm(data.truth.chi)


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 4, 11, 14], ids=["notch", "terrace", "corner", "unwrapping"])
def test_the_right_cycle_and_the_hollows_are_found(monkeypatch, number):
    result, error = solved(monkeypatch, number)
    assert (result.exit_code, result.caveats) == (0, ()) and error < 0.06
    assert result.methods[:2] == ["a search over cycles", "full-waveform inversion"]


@pytest.mark.slow
def test_a_cycle_too_high_is_not_called_converged(monkeypatch):
    usual = cycles.best_fills
    monkeypatch.setattr(cycles, "best_fills", lambda *given: usual(*given)[1:2])
    monkeypatch.setattr(cycles, "TRIALS", 1)
    # Basin hopping would find the right cycle after all.
    monkeypatch.setattr(cycles, "coarse_grid_for", lambda *given: None)
    result, error = solved(monkeypatch, 11)
    assert error > 0.5 and result.exit_code == 3


@pytest.mark.slow
def test_the_last_descent_goes_on_while_short_steps_still_lower_the_misfit(monkeypatch):
    result, error = solved(monkeypatch, 0, seed=31)
    assert result.exit_code == 0 and error < 0.1
