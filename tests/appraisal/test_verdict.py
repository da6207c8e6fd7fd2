"""The noise from the fit, the verdict, and what is found without being asked for."""

from dataclasses import replace

import numpy as np
import pytest
from scans import DISC, hiss
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.diagnosis.contest import Explanation, winner
from dctmc_cli.model.constraints import Constraint

SMALL = replace(DISC, shape=(16, 16), radius=5, center=(1.2, -0.7), noise=0.01)
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def sparse(count, noise, **changes):
    """With too few transducers for the data to show their noise."""
    ends = {"sources": ring(count, 16), "detectors": ring(count, 17) @ TURN}
    return replace(SMALL, noise=noise, **ends, **changes)


def test_a_sparse_array_gets_its_noise_from_the_fit():
    scan = sparse(9, 0.04, wavenumbers=(0.5, 0.9), chi=0.008)
    result = api.invert(scan.config(), scan.data())
    assert result.exit_code == 0 and scan.error(result) < 0.3
    assert 1 / 1.5 < result.noise_level / 0.04 < 1.5


@pytest.mark.parametrize("method", ["method=born", "variant=improved"])
def test_the_baselines_beat_an_empty_image_with_no_stated_noise(method):
    scan = sparse(12, 0.05, chi=0.005, wavenumbers=(0.4,))
    result = api.invert(scan.config(f"solver.{method}"), scan.data())
    assert result.exit_code == 0 and scan.error(result) < 0.6


def test_a_cause_is_named_only_if_it_beats_the_other_suspects():
    speed, scale = Explanation("speed", 0.02, "speed"), Explanation("scale", 0.1, "scale")
    absorption, gains = Explanation("absorption", 0.021, ""), Explanation("gains", 0.018, "g", True)
    assert winner([scale, speed, gains]) is speed
    assert winner([absorption, scale, speed]) is None
    assert winner([replace(scale, misfit=0.019), speed]) is None
    assert winner([replace(absorption, sentence=None), speed]) is speed
    assert winner([speed, replace(gains, misfit=0.01)]).kind == "gains"


@pytest.mark.slow
def test_a_method_that_fails_on_a_strong_body_blames_no_mistake():
    scan = sparse(10, 0.01, chi=0.1)
    result = api.invert(scan.config("solver.method=born"), scan.data())
    assert result.reason.startswith("the linearization does not hold"), result.reason


def test_a_quantity_that_was_no_unknown_is_not_shown_as_measured():
    result = api.invert(SMALL.config(), SMALL.data())
    assert not np.iscomplexobj(result.chi)
    with pytest.raises(api.InputError, match="absorption was not an unknown"):
        api.measure(result, {"kind": "sphere", "radius": 0.005}, quantity="q")


def test_a_body_may_be_less_lossy_than_its_background_but_never_amplifies():
    k, ends = 0.7 + 0.012j, (ring(20, 16), ring(20, 17) @ TURN)
    chi = (0.9 * k.real**2 / k**2 - 1) / (4 * np.pi)
    field = cylinder_field(k, 5, chi, np.zeros(2), *ends)
    field = field + 0.01 * np.sqrt(np.mean(np.abs(field) ** 2)) * hiss(field.shape)
    data = api.from_arrays(*ends, scattered=field[None], wavenumbers=[k])
    result = api.invert({"grid": {"shape": [16, 16], "spacing": 1}}, data)
    assert result.exit_code == 0
    assert result.chi[6:10, 6:10].mean() == pytest.approx(chi, rel=0.08)
    assert (k**2 * (1 + 4 * np.pi * result.chi)).imag.min() > -1e-12


def test_the_nearest_passive_body_has_no_gain():
    k, chi = 1 + 0.1j, np.array([0.02 - 0.5j, -0.03 - 0.5j, 0.01 + 0.1j])
    passive = Constraint("passive", loss=(k**2).imag / (k**2).real).project(chi)
    assert (k**2 * (1 + 4 * np.pi * passive)).imag[:2] == pytest.approx([0, 0], abs=1e-12)
    assert passive[2] == chi[2]


@pytest.mark.parametrize("noise", [0.003, pytest.param(0.015, marks=pytest.mark.slow)])
def test_noise_that_grows_with_the_total_field_is_found_and_weighted(tmp_path, noise):
    ends = ring(20, 12.5), ring(20, 13) @ TURN
    scan = replace(SMALL, sources=ends[0], detectors=ends[1], wavenumbers=(0.7 + 0.1j,), noise=0)
    clean = scan.scattered()
    data = scan.data(scattered=clean + noise * (clean + scan.direct()) * hiss(clean.shape))
    result = api.invert(scan.config(), data)
    assert result.exit_code == 0 and scan.error(result) < 0.2
    assert np.sqrt(result.noise_law[0, 1]) == pytest.approx(noise, rel=0.3)
    api.write_result(tmp_path / "r.h5", result)
    again = api.appraise(scan.config(), data, api.read_result(tmp_path / "r.h5"))
    assert again.misfit == pytest.approx(result.misfit, rel=0.05)


@pytest.mark.slow
def test_bars_hold_a_body_of_which_echoes_show_only_the_near_edge():
    line = np.column_stack([np.linspace(-45, 45, 40), np.full(40, 36)])
    scan = replace(DISC, shape=(40, 40), radius=15, chi=0.004, sources=line, detectors=line)
    scan = replace(scan, center=(1, -1), wavenumbers=(0.9,), noise=0.02)
    result = api.invert(scan.config(), scan.data())
    truth = scan.truth().on(result.grid).chi
    assert result.exit_code == 0
    assert np.mean((np.abs(result.chi - truth) < 2 * result.uncertainty)[truth > 0]) > 0.8
