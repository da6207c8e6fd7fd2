"""Gains, positions and the wave speed: divided out by a reference, or fitted with the image."""

import signal
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from killing import kill
from scans import BALL, RING, hiss, instrument

from dctmc_cli import api
from dctmc_cli.data.gains import best_gains
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file
from dctmc_cli.runner.experiment import conclusion
from dctmc_cli.runner.experiment.inversion import Inversion


def save(name, true, stated=None, empty=False):
    """The raw totals of the `true` scan, with the geometry that was `stated`."""
    total = instrument(true) * (true.direct() + (0 if empty else true.scattered()))
    geometry = {
        key: value for key, value in (stated or true).arrays().items() if key != "scattered"
    }
    np.savez(name, total=total, **geometry)


def fitted(true, stated, *overrides):
    save("scan.npz", true, stated)
    data = import_file(Path("scan.npz"), ImportOptions(wave_speed=1500, calibrate="fit"))
    return api.invert(stated.config(*overrides), data)


def moved(scan, by=0.04):
    """With each transducer off by that many wavelengths along each axis."""
    shift = by * 2 * np.pi / max(scan.wavenumbers) * np.sqrt(2) * hiss(scan.sources.shape, 5).real
    return replace(scan, sources=scan.sources + shift, detectors=scan.detectors + shift)


def test_a_reference_cancels_the_instrument(cli):
    save("scan.npz", RING)
    save("water.npz", RING, empty=True)
    assert not cli("import scan.npz -o d.h5 --wave-speed 1500 --reference water.npz").stderr
    expected = RING.scattered() + 0 * RING.direct()
    np.testing.assert_allclose(api.read_data("d.h5").measurements.scattered, expected, rtol=1e-9)
    line = "import scan.npz -o e.h5 --wave-speed 1500 --reference"
    assert "the same as the scan" in cli(f"{line} scan.npz", code=2).stderr
    save("other.npz", moved(RING), empty=True)
    assert "detectors are not those" in cli(f"{line} other.npz", code=2).stderr


def test_pairs_with_a_weak_reference_are_left_out(cli):
    save("scan.npz", RING)
    save("water.npz", RING, empty=True)
    water = dict(np.load("water.npz"))
    water["total"][0, 3, 9] *= 0.01
    np.savez("water.npz", **water)
    assert "weak" in cli("import scan.npz -o d.h5 --wave-speed 1500 --reference water.npz").stderr
    assert np.isnan(api.read_data("d.h5").measurements.scattered[0, 3, 9])


@pytest.mark.parametrize(
    "path", ["auto", *(pytest.param(p, marks=pytest.mark.slow) for p in ("fft", "dense"))]
)
def test_gains_are_fitted_and_nothing_else_unasked(cli, path):
    result = fitted(RING, RING, f"solver.path={path}")
    assert result.status == "converged" and RING.error(result) <= 0.08
    assert result.calibration.fitted == ("gains",)
    ratio = (result.calibration.gains / instrument(RING))[:, ~np.eye(24, dtype=bool)]
    assert np.abs(ratio / ratio.mean(axis=1, keepdims=True) - 1).max() < 0.01


def test_positions_are_fitted_when_the_data_ask(cli):
    true = moved(RING)
    result = fitted(true, RING)
    assert result.status == "converged" and RING.error(result) <= 0.12
    found, stated = result.calibration.survey.sources, RING.survey.sources
    assert np.std(found - true.survey.sources) < 0.35 * np.std(stated - true.survey.sources)
    assert np.allclose(found.mean(axis=0), stated.mean(axis=0), atol=1e-3 * RING.spacing)


@pytest.mark.slow
def test_the_wave_speed_is_fitted_and_a_wrong_one_warned_of(cli):
    true = replace(RING, wavenumbers=tuple(np.array(RING.wavenumbers) * 1500 / 1455))
    result = fitted(true, RING)
    assert result.calibrated.wave_speed == pytest.approx(1455, abs=2) and RING.error(result) < 0.1
    said = cli("import scan.npz -o d.h5 --wave-speed 1500 --calibrate fit").stderr
    assert "travels at about 14" in said


@pytest.mark.slow
def test_in_three_dimensions(cli):
    result = fitted(BALL, BALL)
    assert result.status == "converged" and BALL.error(result) < 0.2


@pytest.mark.slow
def test_a_config_can_ask_for_the_positions_alone():
    true = moved(RING)
    field = true.direct() + true.scattered() - RING.direct()
    result = api.invert(RING.config("calibration.fit=[positions]"), RING.data(scattered=field))
    assert np.all(result.calibration.gains == 1) and RING.error(result) <= 0.12


@pytest.mark.slow
def test_the_error_bars_allow_for_fitted_gains(cli, monkeypatch):
    """On one image: two fits differ by more than the gains add to their bars."""
    real, bars = conclusion.with_uncertainty, []

    def also_with_known_gains(problem, *rest):
        known = replace(problem, loss=replace(problem.loss, gains_fitted=False))
        bars.extend(real(own, *rest)[0].uncertainty.mean() for own in (known, problem))
        return real(problem, *rest)

    monkeypatch.setattr(conclusion, "with_uncertainty", also_with_known_gains)
    assert fitted(RING, RING).uncertainty.mean() == bars[-1] > bars[-2]


def test_a_fit_needs_the_total_field(cli):
    np.savez("scan.npz", **RING.arrays())
    said = cli("import scan.npz -o d.h5 --wave-speed 1500 --calibrate fit", code=2).stderr
    assert "total field" in said


@pytest.mark.slow
def test_the_calibration_is_stored_plotted_and_resumed(cli):
    save("scan.npz", RING)
    cli("import scan.npz -o d.h5 --wave-speed 1500 --calibrate fit")
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o whole.h5")
    whole = api.read_result("whole.h5")
    assert RING.error(whole) < 0.12 and not whole.caveats
    with h5py.File("whole.h5") as file:
        assert file["calibration/detector_gains"].shape == (2, 24)
        assert file["calibration/wave_speed"][()] == 1500
    cli("plot calibration whole.h5 -o gains.png")
    cli("plot data whole.h5 -o fit.png")
    line = "invert grid.yaml --data d.h5 -o r.h5 --resume"
    kill(line, list(whole.history["stage"]).index("start") + 3, signal.SIGTERM)
    cli(line)
    np.testing.assert_allclose(api.read_result("r.h5").chi, whole.chi, atol=1e-8)
    kill(f"{line} -o early.h5", 3, signal.SIGTERM)
    cli(f"{line} -o early.h5")
    np.testing.assert_allclose(api.read_result("early.h5").chi, whole.chi, atol=1e-8)


def test_a_calibration_section_changes_the_fingerprint():
    prints = [
        Inversion(RING.config(*o), RING.data()).posed.fingerprint
        for o in ([], ["calibration.fit=gains"])
    ]
    assert prints[0] != prints[1]


def test_the_best_gains_are_found():
    model, g, h = hiss((7, 5)), 1 + 0.2 * hiss((7,), 1), 1 + 0.2 * hiss((5,), 2)
    found = best_gains(np.outer(g, h) * model, model, 40)
    np.testing.assert_allclose(np.outer(*found), np.outer(g, h), rtol=1e-8)
