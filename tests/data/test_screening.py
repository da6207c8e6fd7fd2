"""Data that were not really measured are named and left out, at import and at inversion."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scans import DISC, RING, hiss
from series import ring

from dctmc_cli import api
from dctmc_cli.data.screening import screened
from dctmc_cli.runner.experiment.inversion import Inversion

CLEAN = RING.arrays()
FIELD, COUNT = CLEAN["scattered"], len(RING.sources)
STATIC = 0.3 * np.abs(FIELD).mean() * hiss(FIELD[:1].shape)
RECORDINGS = {
    "clean": ({}, None),
    "dead": ({"scattered": FIELD * (np.arange(COUNT) % 9 != 4)[:, None]}, "detectors 4, 13, 22"),
    "upper-half": ({"scattered": np.triu(FIELD)}, "in a triangle"),
    "zero-diagonal": ({"scattered": FIELD * (1 - np.eye(COUNT))}, "on the diagonal"),
    "fft-bins": (
        {
            "scattered": np.concatenate([STATIC.real, STATIC, FIELD]),
            "frequencies": [0, 2e4, *RING.hertz],
        },
        "pure noise",
    ),
}


def imported(cli, flags="--green standard", **changes):
    np.savez("scan.npz", **CLEAN | changes)
    Path("grid.yaml").write_text(json.dumps({"grid": RING.config().resolved()["grid"]}))
    return cli(f"import scan.npz -o d.h5 --wave-speed 1500 {flags}").stderr


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.slow
def test_a_recording_with_gaps_gives_a_clean_image(cli, name):
    changes, words = RECORDINGS[name]
    said = imported(cli, **changes)
    caveats = cli.json("invert grid.yaml --data d.h5 -o r.h5")["caveats"]
    assert RING.error(api.read_result("r.h5")) <= 0.08
    if words is None:
        assert not said and not caveats
    else:
        assert words in said and [c["code"] for c in caveats] == ["left-out"]
        assert words in caveats[0]["message"] and ("0 Hz" in said) == (name == "fft-bins")


def test_a_recording_without_its_green_flag_is_told_so(cli):
    imported(cli, "")
    said = cli("invert grid.yaml --data d.h5 -o r.h5", code=3).stderr
    assert "4πk² times too weak" in said and "--green standard" in said


def test_a_grid_far_from_the_transducers_is_refused(cli):
    far = CLEAN["sources"] + [5e3, 6e4]
    imported(cli, sources=far, detectors=far)
    said = cli("invert grid.yaml --data d.h5 -o r.h5", code=2).stderr
    assert "nowhere near" in said and "5000, 60000" in said


def damaged(fault):
    field = DISC.scattered()
    if fault == "dead":
        field[:, 5:7] = 0.005 * np.abs(field).mean() * hiss(field[:, 5:7].shape)
    elif fault == "stuck":
        field[:, :, 9] = field[0, 3, 4]
    elif fault == "loud":
        field[:, 11] *= 300
    else:
        spots = np.random.default_rng(0).random(field.shape) < 0.02
        field += spots * 3 * np.abs(field).mean() * hiss(field.shape, 1)
    return DISC.data(scattered=field)


@pytest.mark.parametrize("fault", ["dead", "stuck", "loud", "outliers"])
@pytest.mark.slow
def test_a_fault_does_not_steer_the_fit(fault, tmp_path):
    result = api.invert(DISC.config(), damaged(fault))
    assert result.status == "converged" and result.misfit < 0.006 and DISC.error(result) < 0.1
    assert result.caveats[0].code == "left-out" and fault in result.caveats[0].message
    api.write_result(tmp_path / "r.h5", result)
    stored = api.read_result(tmp_path / "r.h5")
    assert stored.summary() == result.summary() and 0 < stored.left_out.mean() < 0.1


def test_screening_can_be_switched_off(cli):
    imported(cli, "--no-screening", **RECORDINGS["zero-diagonal"][0])
    data = api.read_data("d.h5")
    assert not np.isnan(data.measurements.scattered).any()
    kept = Inversion(RING.config("solver.screening=false"), data).problem.loss.measurements
    assert not np.isnan(kept.scattered).any()


def test_strong_scattering_seen_by_few_transducers_is_not_noise():
    wild = replace(RING, wavenumbers=(0.3, 2.5), chi=0.1, radius=11)
    assert screened(wild.data().measurements)[1] == []


def test_unequal_gains_are_not_estimated_as_noise():
    gains = np.exp(0.3 * hiss((COUNT, 1), 1))
    data = replace(RING, wavenumbers=(0.2,)).data()
    field = data.measurements.scattered * gains * np.where(np.eye(COUNT), np.nan, 1)
    wrong = replace(data, measurements=replace(data.measurements, scattered=field))
    assert Inversion(RING.config(), wrong).problem.frequencies[0].level < 0.05


def test_the_assumed_order_of_a_square_field_is_said(cli):
    np.savez("scan.npz", **DISC.arrays())
    assert "--axes" in cli("import scan.npz -o d.h5 --wave-speed 1500").stderr
    assert not cli("import scan.npz -o e.h5 --wave-speed 1500 --axes fds").stderr


def test_a_ring_that_lacks_a_shot_keeps_its_coarsely_sampled_frequency():
    around, field = ring(24, 30), hiss((2, 24, 24))
    # At the second frequency only reciprocity tells the wave from noise.
    field = (field + field.mT) * np.array([np.outer(*[np.arange(24) + 1.0] * 2), np.ones((24, 24))])
    data = api.from_arrays(around[1:], around, scattered=field[:, :, 1:], wavenumbers=[0.1, 2])
    assert len(data.scattered) == 2
