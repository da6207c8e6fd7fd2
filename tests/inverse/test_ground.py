"""Surveys between two wells: MALÅ's files, the picks, and the image that they give."""

import re
from pathlib import Path

import numpy as np
import pytest

from dctmc_cli import api
from dctmc_cli.acquisition.rays import line_integrals
from dctmc_cli.importing.formats.mala import read_mala
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file
from dctmc_cli.signals import Interrupted

SHARED = Path(__file__).parents[3] / "shared/data/radar"
APART, RATE, SAMPLES, DELAY = 3.0, 1.5e9, 300, 12e-9
DEPTHS = 0.5 * np.arange(17)
WELLS = "--well-distance 3 --antenna-offsets 0.5,0.5"
OPTIONS = ImportOptions(well_distance=APART, antenna_offsets=(0.5, 0.5), at=(5e7,))


def slowness(depth):
    """A quick layer in ground that gets slower downwards."""
    return (1 + 0.02 * depth - 0.18 * np.exp(-(((depth - 5) / 1.2) ** 2))) / 9e7


def write_survey(stem="t", anisotropy=1):
    """Arrivals along straight rays that fade into the noise. Every other sweep runs upwards.
    The ground is `anisotropy` times as slow along the wells as across them."""
    sweeps = [DEPTHS[:: 1 - 2 * (n % 2)] for n in range(len(DEPTHS))]
    sources, receivers = np.repeat(DEPTHS, len(DEPTHS)) + 0.5, np.concatenate(sweeps) + 0.5
    lengths = np.hypot(APART, anisotropy * (receivers - sources))
    times = DELAY + lengths * slowness(np.linspace(sources, receivers, 200)).mean(axis=0)
    phase = 2 * np.pi * 7e7 * np.maximum(np.arange(SAMPLES) / RATE - times[:, None], 0)
    values = np.exp(-1.2 * (lengths[:, None] - APART) - phase / 3) * phase * np.sin(phase)
    values += 0.002 * np.random.default_rng(0).normal(size=values.shape)
    np.rint(8000 * values + 300).astype("<i2").tofile(f"{stem}.rd3")
    Path(f"{stem}.rad").write_text(f"SAMPLES:{SAMPLES}\r\nFREQUENCY:{RATE / 1e6}\r\nSITE:\r\n")
    rows = [(17 * n, 17 * n + 16, own[0], own[-1], DEPTHS[n]) for n, own in enumerate(sweeps)]
    np.savetxt(
        f"{stem}.tlf", rows, "%g", header="First trace  Last trace  First pos  Last pos  Fixed pos"
    )
    return times, lengths


@pytest.mark.slow
def test_a_radar_survey_goes_from_its_files_to_its_layers(cli):
    write_survey()
    assert "--well-distance METRES" in cli.json("info t.rad")["import"]
    assert (
        "no first arrival above the noise"
        in cli(f"import t.rad -o d.h5 {WELLS} --at 5e7,7e7").stderr
    )
    data = api.read_data("d.h5")
    assert data.wave_speed == pytest.approx(1 / slowness(DEPTHS + 0.5).mean(), rel=0.06)
    assert data.measurements.wavenumbers.imag == pytest.approx(1.2, abs=0.35)
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o r.h5")
    result = api.read_result("r.h5")
    x, y = result.grid.axes()
    assert x[0] < 0 < APART < x[-1] and y[0] < -8.5 < -0.5 < y[-1]
    found = np.sqrt(1 + 4 * np.pi * result.chi.real) / result.calibrated.wave_speed
    between = np.ix_((x > 0.3) & (x < 2.7), (y > -8) & (y < -1))
    truth = np.broadcast_to(slowness(-y), found.shape)[between]
    assert np.std(found[between] - truth) < 0.35 * np.std(truth)
    assert result.uncertainty.max() > 0


@pytest.mark.slow
def test_the_users_picks_are_taken_in_any_unit_and_stand_where_the_waveforms_fail(cli):
    times, lengths = write_survey()
    # Each trace gets a random sign, so that no medium explains the waveforms.
    values = np.fromfile("t.rd3", "<i2").reshape(-1, SAMPLES) - 300
    (values * np.random.default_rng(1).choice([-1, 1], (len(values), 1))).astype("<i2").tofile(
        "t.rd3"
    )
    near = np.flatnonzero(lengths < 5.5)
    np.savetxt("picks.txt", np.c_[near + 1, 1e9 * times[near], np.full(len(near), 0.3)])
    cli(f"import t.rd3 -o d.h5 {WELLS} --picks picks.txt --at 5e7")
    data = api.read_data("d.h5")
    assert np.sort(data.picks.times[np.isfinite(data.picks.times)]) == pytest.approx(
        np.sort(times[near])
    )
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o r.h5")
    result = api.read_result("r.h5")
    assert "travel-times" in [caveat.code for caveat in result.caveats]
    assert result.methods == ["travel-time tomography"] and result.misfit > 0.5
    # The fit of the waveforms is given up before its last steps.
    assert set(result.history["stage"][1:-1]) == {"calibration"}
    x, y = result.grid.axes()
    truth = ((slowness(-y) * data.wave_speed) ** 2 - 1) / (4 * np.pi)
    misses = np.abs(result.chi - truth) / result.uncertainty
    assert np.mean(misses[(x > 0) & (x < APART)] < 2) > 0.8
    cli("plot slices r.h5 -o image.png --quantity wave-speed")
    cli("plot convergence r.h5 -o history.png")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stated", "anisotropy", "code"), [(1.5, 1, 3), (4.5, 1, 0), (APART, 0.6, 0)]
)
def test_another_distance_between_the_wells_is_a_hint_and_is_in_the_bars(
    cli, stated, anisotropy, code
):
    """No time tells anisotropic ground from wells that are APART/anisotropy apart."""
    write_survey(anisotropy=anisotropy)
    cli(f"import t.rd3 -o d.h5 --well-distance {stated} --antenna-offsets 0.5,0.5 --at 5e7")
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o r.h5", code=code)
    result = api.read_result("r.h5")
    # At half the distance the image fails its own test, and a failed run has a reason instead.
    message = (
        result.reason if code else {c.code: c.message for c in result.caveats}["well-distance"]
    )
    low, high = map(float, re.search(r"wells (\S+) to (\S+) apart", message).groups())
    assert low <= APART / anisotropy <= high < 2 * low and "--well-distance" in message
    assert len(result.history["stage"]) > 3
    x, y = result.grid.axes()
    truth = ((anisotropy * slowness(-y) * result.calibrated.wave_speed) ** 2 - 1) / (4 * np.pi)
    misses = np.abs(result.chi.real - truth) / result.uncertainty
    assert np.mean(misses[(x > 0) & (x < stated)] < 2) > 0.9


def test_sweeps_share_their_stations_and_those_that_were_shot_again_replace_the_first(cli):
    write_survey()
    clean = import_file(Path("t.rd3"), OPTIONS)
    values, sweeps = np.fromfile("t.rd3", "<i2").reshape(17, 17, -1), np.loadtxt("t.tlf")
    values[15:].tofile("tb.rd3")
    Path("tb.rad").write_text(Path("t.rad").read_text())
    # The second file numbers its traces from 1. The first one's last sweeps come too early.
    np.savetxt("tb.tlf", sweeps[15:] - [254, 254, 0, 0, 0.01], "%g")
    values[15:] = np.roll(values[15:], -15, axis=2)
    values.tofile("t.rd3")
    sweeps[::3, 2:4] += np.random.default_rng(0).choice([-0.01, 0.01, 0.1], (6, 2))
    np.savetxt("t.tlf", sweeps, "%g")
    assert (
        "34 traces were shot again" in cli(f"import t.rd3 tb.rd3 -o d.h5 {WELLS} --at 5e7").stderr
    )
    data = api.read_data("d.h5")
    assert data.scattered.shape == (1, 17, 17)
    assert data.picks.times == pytest.approx(clean.picks.times, abs=1e-9, nan_ok=True)
    assert data.scattered[..., 15:] == pytest.approx(clean.scattered[..., 15:], 0.2, nan_ok=True)


@pytest.mark.usefixtures("cli")
def test_a_sweep_between_the_stations_stays_where_it_is():
    write_survey()
    sweeps = np.loadtxt("t.tlf")
    sweeps[3, 2:4] += 0.25
    np.savetxt("t.tlf", sweeps, "%g")
    (survey,) = read_mala([Path("t.rd3")], OPTIONS)
    assert np.sort(-survey.detectors[:, 1]) == pytest.approx(0.5 + 0.25 * np.arange(34))


@pytest.mark.slow
@pytest.mark.usefixtures("cli")
def test_a_run_that_is_cut_short_keeps_the_image_of_the_picks():
    write_survey()
    data = import_file(Path("t.rd3"), OPTIONS)
    config = {"grid": {"shape": [8, 20], "spacing": 0.45, "center": [1.5, -4.5]}}

    def stop(row):
        if row["iteration"] == 2:
            raise Interrupted(None)

    stopped = api.invert_to_file(config, data, "r.h5", progress=stop)
    limited = api.invert(config | {"solver": {"iterations": 1}}, data)
    assert stopped.status == "interrupted" and limited.exit_code == 3
    assert "solver.iterations ran out" in limited.reason
    for result in api.read_result("r.h5"), limited:
        assert result.methods == ["travel-time tomography"] and result.uncertainty.min() > 0
        assert result.chi == pytest.approx(result.initial, abs=1e-7) and result.chi.any()
    resumed = api.invert_to_file(config, data, "r.h5", {"resume": True})
    assert resumed.status == "converged"
    assert "travel-times" not in resumed.history["stage"][:-1]


@pytest.mark.parametrize(
    ("damage", "flags", "words"),
    [
        (lambda: None, "", "add --well-distance"),
        (lambda: Path("t.tlf").unlink(), WELLS, "has no .tlf file"),
        (lambda: Path("t.rd3").write_bytes(bytes(601)), WELLS, "whole traces"),
        (lambda: Path("t.rd3").write_bytes(bytes(1200)), WELLS, "lists 289 traces"),
        (lambda: Path("t.rad").write_text("SAMPLES:300\n"), WELLS, "FREQUENCY"),
        (
            lambda: Path("p.txt").write_text("300 1e-8\n"),
            f"{WELLS} --picks p.txt",
            "the 289 traces",
        ),
        (lambda: None, "--well-distance 20", "as slowly as water"),
        (lambda: None, f"{WELLS} --wave-speed 1500", "far from --wave-speed"),
    ],
)
def test_a_survey_that_cannot_be_read_is_refused(cli, damage, flags, words):
    write_survey()
    damage()
    assert words in cli(f"import t.rd3 -o d.h5 {flags}", code=2).output


def test_free_delays_between_wells_get_a_caveat():
    wells = [np.c_[np.full(10, x), np.linspace(-7, 7, 10)] for x in (-6.5, 6.5)]
    config = {
        "medium": {"wavenumber": [0.5, 0.7, 0.9]},
        "grid": {"shape": [10, 12], "spacing": 1},
        "target": {"shapes": [{"kind": "box", "size": 3, "value": 0.004}]},
        "sources": {"kind": "points", "positions": wells[0].tolist()},
        "detectors": {"kind": "points", "positions": wells[1].tolist()},
    }
    scan = api.simulate(api.load_config(config)).measurements
    total = scan.scattered + [scan.survey.direct(k + 0j) for k in scan.wavenumbers]
    total *= np.exp(
        1j * scan.wavenumbers[:, None, None] * np.random.default_rng(0).normal(0, 0.4, 10)
    )
    data = api.from_arrays(*wells, total=total, wavenumbers=scan.wavenumbers, calibrate="fit")
    assert "layers" in [c.code for c in api.invert({"grid": config["grid"]}, data).caveats]


def owners_picks(name, apart, offsets):
    """The rays' starts and ends, and their times in ns."""
    picks = np.loadtxt(SHARED / f"{name}_tt.dat")
    if picks.shape[1] > 3:
        heights, times = picks[:, [2, 5]].T, picks[:, 6]
    else:
        sweeps, rows = np.loadtxt(SHARED / f"{name}.tlf"), picks[:, 0].astype(int) - 1
        listed = np.repeat(sweeps[:, 4], 49), np.linspace(*sweeps[:, 2:4].T, 49).T.ravel()
        heights, times = -(np.array(listed)[:, rows].T + offsets).T, picks[:, 1]
    return np.c_[0 * times, heights[0]], np.c_[0 * times + apart, heights[1]], times


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "apart", "offsets", "limit"),
    [
        (["t0302"], 2.849, (0.505, 0.535), 0.756),
        (["t0102"], 2.971, (0.535, 0.665), 1.2),
        (["t0102", "t0102b"], 2.971, (0.535, 0.665), 1.2),
    ],
)
def test_the_measured_radar_surveys_explain_their_owners_picks(cli, names, apart, offsets, limit):
    if not SHARED.exists():
        pytest.skip("the radar surveys are other people's data, and are not here")
    flags = f"--well-distance {apart} --antenna-offsets {offsets[0]},{offsets[1]}"
    cli(f"import -o d.h5 {flags}", *(SHARED / f"{name}.rd3" for name in names))
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o r.h5")
    result, (starts, ends, times) = api.read_result("r.h5"), owners_picks(names[0], apart, offsets)
    index = np.sqrt(1 + 4 * np.pi * result.chi.real.ravel())
    paths = line_integrals(result.grid, result.grid, starts, ends) @ (index - 1)
    paths += np.linalg.norm(ends - starts, axis=1)
    assert np.std(1e9 * paths / result.calibrated.wave_speed - times) < limit
    assert len(result.data.measurements.survey.detectors) < 50
