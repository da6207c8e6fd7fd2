"""The misfit on data that a fit had not seen, and the verdict that rests on it."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import disc, solve
from scans import DISC, RING

from dctmc_cli import api
from dctmc_cli.data.holdout import held_out_pairs


def test_a_noisy_run_reports_it_and_the_reason_gives_the_numbers(cli):
    api.write_result("r.h5", api.invert(RING.config(), replace(RING, noise=0.03).data()))
    summary = cli.json("info r.h5")
    assert summary["validation_misfit"] == pytest.approx(0.03, rel=0.2)
    for key in ("misfit", "validation_misfit", "noise_level"):
        assert f"{summary[key]:.1%}" in summary["reason"]


@pytest.mark.slow
def test_the_fit_has_not_seen_the_pairs_that_test_it():
    tests = held_out_pairs(RING.survey, ~np.eye(24, dtype=bool))
    assert np.array_equal(tests, tests.T) and 0.05 < tests.mean() < 0.15
    config = RING.config(
        "solver.screening=false", "solver.noise_level=0.003", "solver.model_error=0.1"
    )
    field = np.where(np.eye(24), np.nan, RING.scattered())
    spoilt = api.invert(config, RING.data(scattered=field * (1 + 0.05 * tests)))
    expected = 0.05 * np.sqrt(
        np.mean(np.abs(field[:, tests]) ** 2) / np.nanmean(np.abs(field) ** 2)
    )
    assert spoilt.validation_misfit == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_fit_with_more_freedom_than_data_is_told():
    one = {"kind": "ring", "count": 1, "radius": 8}
    source = disc(sources=one, noise={"level": 0.1}, solver={"noise_level": 1e-4, "prior": "none"})
    result = solve(source, "detectors.count=40", "medium.wavenumber=1", "solver.model_error=0")
    assert result.validation_misfit > 2 * result.misfit
    assert result.exit_code == 3 or "overfit" in [caveat.code for caveat in result.caveats]


def test_an_image_that_is_too_faint_has_bars_that_say_so_until_it_is_wrong():
    weak = replace(DISC, chi=0.001)
    config, data = weak.config(), weak.data()
    truth = data.truth.on(config.grid.build()).chi
    right, faint, wrong = (api.appraise(config, data, f * truth) for f in (1, 0.85, 0.6))
    assert [own.exit_code for own in (right, faint, wrong)] == [0, 0, 3]
    assert "model error" in faint.reason and "probably wrong" in wrong.reason
    assert np.all(np.abs(faint.chi - truth) <= 2 * faint.uncertainty)
