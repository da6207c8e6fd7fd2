"""Error bars on textured specimens and where the data are blind; resolution; quoted numbers."""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from conftest import ROOT, disc
from scans import RING, Scan
from series import bowl, ring

from dctmc_cli import api
from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.bars.covariance import Correlation
from dctmc_cli.appraisal.bars.shrinking import unseen_shrinkage
from dctmc_cli.appraisal.bars.spectrum import Bands, continued_power
from dctmc_cli.runner.experiment.inversion import Inversion

sys.path.insert(0, str(ROOT / "runs" / "benchmark"))
import media
import specimens
from coverage_of_bars import coverage


def against_its_truth(result):
    return coverage(result, result.data.truth.chi, result.data.truth.density)


@cache
def solved(name):
    return api.invert(*specimens.draw_specimen(specimens.SPECIMENS[name], 1))


@pytest.mark.parametrize(
    "name",
    [
        "tank-haze-10%",
        "magnitudes-tumour-1%",
        "tilted-tumour-2%",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                "tank-tissue-1%",
                "short-camera-worm-2%",
                "turning-tissue-3%",
                "lossy-liquid-tumour-absorption-1%",
                "tank-tumour-absorption-1%",
                "tank-tissue-density-1%",
            )
        ),
    ],
)
def test_the_bars_hold_a_textured_specimen_and_are_no_wider_than_they_need_be(name):
    parts = against_its_truth(solved(name)).parts
    assert parts
    for held, width in parts.values():
        assert held >= 0.8 and 0.5 < width < 2.1


@pytest.mark.slow
def test_what_the_camera_does_not_see_has_the_widest_bars():
    bars = solved("short-camera-worm-2%").uncertainty[8:14, :, 8:14].mean(axis=(0, 2))
    assert min(bars[:3].min(), bars[-3:].min()) > 2 * bars[12:20].max()


@pytest.mark.slow
def test_the_bars_hold_a_section_that_is_seen_from_the_surface():
    found = against_its_truth(api.invert(*media.draw_medium("marine-section", 12)))
    ((held, width),) = found.parts.values()
    assert held >= 0.85 and 0.5 < width < 2


def test_a_body_may_shrink_only_if_the_data_cannot_tell():
    excess = np.zeros((1, 16, 16, 16))
    excess[:, 5:11, 5:11, 5:11] = 0.1
    image = np.log1p(4 * np.pi * excess) / (4 * np.pi)

    def change(seen):
        return (1 + 4 * np.pi * excess[0]) * unseen_shrinkage(image, 0, seen)

    assert not change(lambda _, changes: 1e3 * changes.reshape(len(changes), -1)).any()
    blind = change(lambda _, changes: 1e3 * changes.sum(axis=(1, 2, 3))[:, None])
    # Half as wide, it is eight times as strong.
    assert (2 * blind.max(), 2 * blind.min()) == pytest.approx((0.7, -0.1))
    assert blind.sum() == pytest.approx(0, abs=1e-9)


def test_tilted_light_has_a_missing_cone_and_resolves_least_along_itself():
    result = solved("tilted-tumour-2%")
    x, y, z = result.summary()["resolution"]
    assert "missing-cone" in [caveat.code for caveat in result.caveats] and z > 3 * max(x, y)


@pytest.mark.slow
def test_more_noise_widens_the_bars():
    quiet, noisy = (api.invert(RING.config(), replace(RING, noise=n).data()) for n in (0.003, 0.3))
    assert np.linalg.norm(noisy.uncertainty) > 1.5 * np.linalg.norm(quiet.uncertainty)


def test_a_power_law_is_continued_beyond_the_band():
    bands = Bands((128, 128))
    power, seen = np.maximum(bands.lengths, 0.05) ** -2.4, bands.lengths < 0.9
    found = continued_power(bands, power * seen, 1e6 * seen, 128**2)
    np.testing.assert_allclose(found[~seen], power[~seen], rtol=0.2)


def test_the_variance_of_a_sum_is_that_of_random_fields_with_the_spectrum():
    bands, random = Bands((24, 20)), np.random.default_rng(0)
    spectrum = bands.shares * (np.arange(bands.count) > 2) / bands.centres**2
    spectrum /= spectrum.sum()
    gains = np.sqrt(spectrum / np.maximum(bands.shares, 1e-30))[bands.numbers]
    fields = np.fft.irfft2(gains * np.fft.rfft2(random.standard_normal((4000, 24, 20))))
    weights = np.pad(random.uniform(0.5, 1, (6, 5)), ((3, 15), (7, 8)))
    expected = np.var(np.sum(weights * fields, axis=(1, 2)))
    whole, boxed = (
        Correlation(bands.shape, 5, spectrum).variance_of_sum(terms, 0)
        for terms in (weights, weights[3:9, 7:12])
    )
    assert whole == pytest.approx(expected, rel=0.15) and boxed == pytest.approx(whole)


def test_the_resolution_is_that_of_a_specks_image_and_is_stored_and_drawn(cli):
    around = ring(48, 36)
    scan = replace(RING, shape=(41, 41), sources=around, detectors=around, wavenumbers=(0.78,))
    api.write_result("r.h5", api.invert(scan.config(), replace(scan, radius=14.0).data()))
    speck = replace(scan, radius=0.4, center=(0, 0))
    profile = api.invert(scan.config("solver.prior=tikhonov"), speck.data()).chi[20:, 20]
    width = 2 * np.interp(-profile[0] / -2, profile[:3], np.arange(3)) * scan.spacing
    with h5py.File("r.h5") as file:
        assert file["reconstruction/resolution"][:, 20, 20] == pytest.approx([width] * 2, rel=0.3)
    assert " mm" not in cli("info r.h5").stdout and len(cli.json("info r.h5")["resolution"]) == 2
    api.write_data("d.h5", replace(scan.data(), length_unit="m"))
    for name in ("r", "d"):
        cli(f"plot resolution {name}.h5 -o {name}.svg")
    assert "width at half maximum (mm)" in Path("d.svg").read_text()


CELL = {
    "medium": {"wavelength": 0.6, "index": 1.33},
    "grid": {"shape": [18, 18, 18], "spacing": 0.18, "unit": "um"},
    "target": {"contrast": 0.004, "shapes": [{"kind": "sphere", "radius": 1.2}]},
    "detectors": {"kind": "camera", "shape": [30, 30], "pixel_size": 0.15, "views": 20},
    "noise": {"level": 0.02},
}


def test_each_label_gets_its_dry_mass(cli):
    api.write_result("r.h5", api.invert(CELL, api.simulate(CELL)))
    labels = np.zeros((18, 18, 18), np.uint8)
    labels[:9], labels[9:] = 3, 7
    tifffile.imwrite("labels.tif", labels.T)
    line = "measure r.h5 --quantity dry-mass --labels labels.tif"
    rows = cli.json(line)["labels"]
    half = 1.33 * (np.sqrt(1 + 0.016 * np.pi) - 1) / 0.19 * 2 / 3 * np.pi * 1.2**3
    assert [(row["label"], row["voxels"]) for row in rows] == [(3, 2916), (7, 2916)]
    for row in rows:
        assert row["volume"] == pytest.approx(2916 * 0.18**3)
        assert abs(row["integral"] - half) < 2 * row["integral_sigma"] < 0.2 * half
    other = cli.json(line, "--increment", 0.38)["labels"][0]
    assert other["integral"] == pytest.approx(rows[0]["integral"] / 2)
    assert len(cli(line).stdout.splitlines()) == 3
    assert "count as one" in cli("measure r.h5 --region labels.tif").stderr
    np.save("fractions.npy", labels / 2)
    assert "whole number" in cli("measure r.h5 --labels fractions.npy", code=2).stderr
    assert "either" in cli("measure r.h5", code=2).stderr


@pytest.mark.slow
def test_a_difference_has_narrower_bars_than_its_scans_and_holds_the_change(cli):
    def grown(pattern):
        changed = pattern.copy()
        changed[50:80, 60:84] += 0.3
        return changed

    name = "tank-tissue-1%"
    later = api.invert(*specimens.draw_specimen(specimens.SPECIMENS[name], 1, grown))
    for path, result in (("a.h5", solved(name)), ("b.h5", later)):
        api.write_result(path, result)
    assert cli.json("difference a.h5 b.h5 -o change.h5")["baseline"] == "a.h5"
    change = api.read_result("change.h5")
    np.testing.assert_array_equal(change.chi, later.chi - solved(name).chi)
    ((held, width),) = against_its_truth(change).parts.values()
    assert held >= 0.8 and 0.5 < width < 2
    assert np.linalg.norm(change.uncertainty) < 0.3 * np.linalg.norm(later.uncertainty)
    cli("export change.h5 -o c.npz --quantity wave-speed --wave-speed 1500")
    speeds = [1500 / np.sqrt(1 + 4 * np.pi * result.chi) for result in (solved(name), later)]
    np.testing.assert_allclose(np.load("c.npz")["wave_speed"], speeds[1] - speeds[0], atol=1e-9)
    lesion = api.measure(change, change.data.truth.chi > 0.9 * change.data.truth.contrast / 2)
    assert lesion["mean"] > 5 * lesion["sigma"]
    for line in ("plot slices change.h5 --quantity permittivity", "report change.h5"):
        cli(line)
    assert "a difference already" in cli("difference a.h5 change.h5 -o c.h5", code=2).stderr
    cli.solve("disc.yaml")
    assert "different grids" in cli("difference a.h5 out/result.h5 -o c.h5", code=2).stderr


def test_what_a_method_with_no_prior_keeps_of_its_start_is_within_the_bars():
    config = disc(noise={"level": 0.01}, solver={"variant": "standard", "iterations": 5})
    data = api.simulate(config)
    truth = data.truth.chi.real
    # A chessboard scatters almost nothing.
    junk = truth.max() * (-1.0) ** np.indices(truth.shape).sum(axis=0) / 2
    result = api.invert(config, data, start=truth + junk)
    missed = np.abs(result.chi - truth)
    assert np.linalg.norm(missed) > 0.5 * np.linalg.norm(truth)
    assert np.mean(missed < 2 * result.uncertainty) > 0.9
    assert result.exit_code or "start" in [caveat.code for caveat in result.caveats]


def test_a_run_that_starts_again_from_its_own_image_has_inherited_nothing(monkeypatch):
    monkeypatch.setattr(caveats, "PRIOR", 0)
    config = disc(noise={"level": 0.01}, solver={"prior": "none"})
    data = api.simulate(config)
    inversion = Inversion(api.load_config(config), data)
    first = inversion.run()
    # A refit with absorption or with weights leaves its problem like this.
    inversion.problem = inversion.problem.started_at(first.model.mapped(np.ravel))
    again = inversion._concluded()
    assert again.caveats == first.caveats
    np.testing.assert_allclose(again.uncertainty, first.uncertainty, rtol=0.01)


@pytest.mark.slow
def test_the_bars_hold_a_ball_that_one_source_smears_along_its_beam():
    source, detectors = np.array([[12.0, -9, 13]]), bowl(120, 21)
    scan = Scan((20, 20, 20), source, detectors, (np.pi / 2,), 5.6, 0.009, (0, 0, 0), 0.01)
    result = api.invert(scan.config(), scan.data())
    truth = scan.truth().on(result.grid).chi
    assert scan.error(result) > 0.5 and "overfit" in [caveat.code for caveat in result.caveats]
    assert np.mean((np.abs(result.chi - truth) <= 2 * result.uncertainty)[truth > 0.001]) > 0.75
