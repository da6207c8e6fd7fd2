"""The instrument's blocks: their derivatives, their gauges, and which of them stay."""

from dataclasses import replace

import numpy as np
import pytest
from scans import RING, hiss, instrument
from series import ring
from tanks import tank

from dctmc_cli import api
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.instrument.blocks import BLOCKS
from dctmc_cli.instrument.model import Instrument
from dctmc_cli.instrument.sample import draw_sample
from dctmc_cli.inverse import joint

SMALL = replace(RING, sources=ring(5, 23), detectors=ring(7, 40)).data().measurements
TRANSDUCERS = [name for name, kind in BLOCKS.items() if kind.serves(SMALL, True)]


def recorded(gains, data=None):
    """With the total field times those gains, which are then unknown."""
    data = data or RING.data()
    measured = data.measurements
    direct = direct_fields(measured.survey, measured.wavenumbers)
    field = gains * (measured.scattered + direct) - direct
    return replace(data, measurements=replace(measured, scattered=field), uncalibrated=True)


@pytest.mark.parametrize("name", TRANSDUCERS)
def test_a_blocks_terms_are_the_derivatives_of_what_it_does(name):
    model = Instrument(SMALL, (name,))
    block, direct = model.blocks[name], direct_fields(SMALL.survey, SMALL.wavenumbers)
    change = 1e-6 * hiss((block.size,)).real
    found = model.calibration({name: change})
    exact = np.log(found.gains * direct_fields(found.survey, found.wavenumbers) / direct)
    sample = draw_sample(direct, direct, SMALL)
    # The terms take the direct wave's far field.
    np.testing.assert_allclose(
        block.design(sample) @ change, exact[sample.entries], atol=0.02 * np.abs(exact).max()
    )
    if (gauge := block.gauge(set(TRANSDUCERS))) is not None:
        np.testing.assert_allclose((gauge.T @ gauge).toarray(), np.eye(gauge.shape[1]), atol=1e-12)


PULSE = 3e-4 * np.exp([[[0.4j]], [[-2j]]])
_K = np.array(RING.wavenumbers)[:, None, None] / max(RING.wavenumbers)
HABITS = {
    ("pulse",): PULSE,
    ("pulse", "gains"): PULSE * np.exp(0.2 * hiss((24, 1)) + 0.2 * hiss((24,), 1)),
    ("pulse", "delays"): PULSE * np.exp(0.4j * _K * (hiss((24, 1)) + hiss((24,), 1)).real),
    ("pulse", "responses"): instrument(RING),
}


@pytest.mark.parametrize("blocks", HABITS, ids="+".join)
def test_only_the_blocks_that_predict_held_out_data_stay(blocks):
    result = api.invert(RING.config(), recorded(HABITS[blocks]))
    assert result.calibration.blocks == blocks == tuple(result.summary()["instrument"])
    assert (result.exit_code, result.caveats) == (0, ()) and RING.error(result) < 0.08


def test_a_drift_of_the_wave_speed_is_fitted():
    lengths = np.linalg.norm(RING.survey.detectors[:, None] - RING.survey.sources, axis=2)
    delay = 0.004 * np.linspace(-0.5, 0.5, 24) * lengths * RING.k[:, None, None]
    result = api.invert(RING.config(), recorded(PULSE * np.exp(1j * delay)))
    assert result.calibration.blocks == ("pulse", "drift") and RING.error(result) < 0.08


@pytest.mark.slow
def test_gains_between_two_wells_do_not_run_away():
    def well(x):
        return {"kind": "line", "count": 14, "start": [x, -26], "end": [x, 26]}

    layers = [
        {"kind": "box", "center": [0, y], "size": [200, 18], "wave_speed": speed}
        for y, speed in ((-18, 1900), (18, 2120))
    ]
    source = {
        "medium": {"frequency": [70, 110, 150], "wave_speed": 2000, "beyond_grid": "extend"},
        "grid": {"shape": [16, 30], "spacing": 2},
        "target": {"shapes": layers},
        "sources": well(-14),
        "detectors": well(14),
        "noise": {"level": 0.01},
    }
    config, pulse = api.load_config(source), 1e-3 * np.exp(hiss((3, 1, 1)))
    result = api.invert(config, recorded(pulse, api.simulate(config)))
    truth = result.data.truth.chi[2:-2, 3:-3]
    assert result.exit_code == 0 and result.calibration.blocks == ("pulse",)
    assert np.linalg.norm(result.chi[2:-2, 3:-3] - truth) < 0.2 * np.linalg.norm(truth)
    np.testing.assert_allclose(result.calibration.gains[:, :1, :1], pulse, rtol=0.03)


def test_a_resumed_calibration_repeats_nothing(tmp_path, monkeypatch):
    steps, step = [], joint.JointDescent.step
    monkeypatch.setattr(joint.JointDescent, "step", lambda *given: steps.append(1) or step(*given))
    config, data, path = RING.config(), recorded(instrument(RING)), tmp_path / "r.h5"
    whole, count = api.invert(config, data), len(steps)

    def stop(row):
        if row["iteration"] == 6:
            assert row["stage"] == "calibration"
            raise api.Interrupted(None)

    assert api.invert_to_file(config, data, path, progress=stop).status == "interrupted"
    resumed = api.invert_to_file(config, data, path, api.JobOptions(resume=True))
    assert len(steps) == 2 * count
    np.testing.assert_allclose(resumed.chi, whole.chi, atol=1e-8)


@pytest.mark.slow
def test_a_large_volumes_gains_are_fitted_with_its_image():
    config, data = tank(3, 12, 100)
    gains = np.exp(0.3 * hiss((2, 100, 1)) + 0.3 * hiss((2, 1, 12), 1))
    result = api.invert(api.load_config(config), recorded(gains, data))
    assert result.plan["propagator"] == "spectral" and "calibration" in result.history["stage"]
    assert result.status == "converged" and result.eta_chi < 0.2
    assert np.std(result.calibration.gains / gains) < 0.005


def test_a_lossy_background_is_no_drift(cli):
    lossy = replace(RING, wavenumbers=(0.45 + 0.02j, 0.78 + 0.03j), radius=17.0, center=(2, 1))
    ends = {"sources": lossy.survey.sources, "detectors": lossy.survey.detectors}
    for name, field in (("scan", lossy.direct() + lossy.scattered()), ("empty", lossy.direct())):
        np.savez(name, total=field, wavenumbers=lossy.k, **ends)
    for flags in ("", "--calibrate none"):
        said = cli(f"import scan.npz --reference empty.npz -o d.h5 --force {flags}").stderr
        assert "drift" not in said
