"""Error bars and caveats."""

import csv
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import disc, scattered_field, solve
from scans import DISC, RING, hiss
from series import ring

from dctmc_cli import api
from dctmc_cli.appraisal.bars import error_bars
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.model.fields import Model
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.runner.experiment.inversion import Inversion
from dctmc_cli.runner.inspection.layout import load_resolution

PLANE = {"kind": "plane", "shape": [10, 10], "spacing": 2}
TWO_BOXES = {
    "medium": {"wavenumber": 0.1},
    "grid": {"shape": [10, 10, 7], "spacing": 1},
    "target": {
        "contrast": 0.1,
        "shapes": [
            {"kind": "box", "center": [-2, -2, -1], "size": [4, 2, 3]},
            {"kind": "box", "center": [2, 2, 1], "size": [2, 2, 3], "value": 0.7},
        ],
    },
    "noise": {"level": 0.01},
}


def between_planes(z):
    return TWO_BOXES | {"sources": PLANE | {"z": -z}, "detectors": PLANE | {"z": z}}


def masked(data, mask):
    field = np.where(mask, data.scattered, np.nan)
    return replace(data, measurements=replace(data.measurements, scattered=field))


def posterior(problem, chi, errors, prior):
    return error_bars.information(problem, Model.of(chi), errors).posterior(prior)


def codes(result):
    return [caveat.code for caveat in result.caveats]


MASKS = {"all": np.ones((7, 6), bool), "opposite": np.eye(7, 6, -3) + np.eye(7, 6, 3) > 0}


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("constraint", ["transparent", "none"])
def test_the_bars_are_the_posterior_of_a_jacobian_by_differences(constraint, mask):
    few = {"kind": "ring", "count": 6, "radius": 8}
    changes = {"sources": few, "detectors": few | {"count": 7, "radius": 9}}
    config = api.load_config(disc(solver={"constraint": constraint}, **changes))
    inversion = Inversion(config, masked(api.simulate(config), MASKS[mask]))
    (frequency,), chi = inversion.problem.frequencies, inversion.data.truth.chi.ravel()

    def field(change):
        return scattered_field(
            frequency.grid, chi + change, frequency.survey, frequency.k, Backend()
        )

    turns = [1] if constraint == "transparent" else [1, 1j]
    steps = np.concatenate([1e-6 * turn * np.eye(90) for turn in turns])
    jacobian = np.array([(field(step) - field(-step))[frequency.mask] / 2e-6 for step in steps]).T
    lags = np.abs(frequency.grid.points()[:, None] - frequency.grid.points()).sum(axis=2)
    precision = np.kron(np.eye(len(turns)), np.linalg.inv(0.1**2 * np.exp(-lags / 3)))
    precision += 2 * (jacobian.conj().T @ jacobian).real / (0.01 * frequency.rms) ** 2
    bars = posterior(inversion.problem, chi, [0.01], RandomField((10, 9), 0.1, 3))
    np.testing.assert_allclose(bars.voxels**2, np.diag(np.linalg.inv(precision))[:90], rtol=0.02)


def test_the_filter_and_the_sketch_agree_where_both_apply(monkeypatch):
    scan = replace(RING, shape=(36, 36), sources=ring(48, 40), detectors=ring(48, 40), chi=1e-4)
    scan = replace(scan, wavenumbers=scan.wavenumbers[-1:])
    given = (
        Inversion(scan.config(), scan.data()).problem,
        np.zeros(36**2),
        [0.01],
        RandomField((36, 36), 1e-4, 12),
    )
    filtered = posterior(*given).voxels
    monkeypatch.setattr(error_bars, "MANY_WAVES", 700)
    assert np.median(filtered / posterior(*given).voxels) == pytest.approx(1, abs=0.2)


def test_a_full_ring_has_narrow_bars_that_hold_the_truth_and_no_caveat():
    result = api.invert(RING.config(), RING.data())
    assert not result.caveats
    # With four samples along a voxel, the truth's own error at the edge would count as the image's.
    truth = RING.truth(refinement=32).on(result.grid).chi
    body = np.abs(truth) > 0.05 * np.abs(truth).max()
    errors, bars = np.abs(result.chi - truth)[body], result.uncertainty[body]
    # The empty voxels, which any bars cover, are left out; and bars may be too wide as well.
    assert np.mean(errors < 2 * bars) > 0.9
    assert 0.1 < np.linalg.norm(errors) / np.linalg.norm(bars) < 1
    assert bars.max() < 0.25 * np.abs(truth).max()


@pytest.mark.parametrize("method", ["gauss-newton", "born", "dctmc"])
def test_every_method_gets_bars(method):
    settings = {"method": method} | ({"variant": "improved"} if method == "dctmc" else {})
    result = solve(disc(solver=settings, noise={"level": 0.01}), "target.contrast=0.002")
    assert result.uncertainty.shape == result.chi.shape
    assert 0 < result.uncertainty.min() < result.uncertainty.max() < 0.002


def test_distant_planes_do_not_determine_the_image():
    assert codes(solve(between_planes(40))) == ["undetermined"]


@pytest.mark.slow
def test_one_line_of_transducers_does_not_determine_the_image():
    line = np.column_stack([np.linspace(-30, 30, 32), np.full(32, -19)])
    scan = replace(RING, sources=line, detectors=line, wavenumbers=(0.78,), noise=0.01)
    result = api.invert(scan.config("solver.prior=tikhonov"), scan.data())
    assert scan.error(result) > 0.5 and "undetermined" in codes(result)


def test_near_planes_give_a_good_image_that_rests_on_the_prior():
    result = solve(between_planes(4))
    assert codes(result) == ["prior"]
    assert np.linalg.norm(result.chi - result.data.truth.chi) < 0.3 * np.linalg.norm(result.chi)


def test_exact_data_have_no_caveat():
    assert not solve({"target": {"kind": "tiny"}}).caveats


def test_a_target_at_the_grids_edge_is_said_to_be():
    result = api.invert(RING.config("grid.shape=[20,24]"), RING.data())
    assert codes(result) == ["edge"] and "high x" in result.caveats[0].message


def test_a_coarse_grid_is_said_to_be():
    config = RING.config("grid.shape=[16,16]", f"grid.spacing={1.5 * RING.spacing}")
    assert "coarse-grid" in codes(api.invert(config, RING.data()))


def test_a_residual_with_structure_is_said_to_have_it():
    field = DISC.scattered() * (1 + 0.12 * hiss((32, 1), 1))
    result = api.invert(DISC.config("solver.model_error=0.15"), DISC.data(scattered=field))
    assert result.status == "converged" and "structured-residual" in codes(result)


@pytest.mark.slow
def test_caveats_are_printed_stored_counted_and_strict(cli):
    doubtful = "disc.yaml --set noise.level=0.05 --set medium.wavenumber=0.05"
    run = cli.solve(doubtful)
    assert "warning: the data do not determine" in run.stderr and "undetermined" in run.stdout
    with h5py.File("out/result.h5") as file:
        assert '"undetermined"' in file.attrs["caveats"]
        assert file["reconstruction/uncertainty"].shape == (10, 9)
    assert cli.json("info out/result.h5")["caveats"][0]["code"] == "undetermined"
    cli(f"run {doubtful} -o out --resume --strict", code=3)
    cli(f"invert {doubtful} --data out/data.h5 -o r.h5 --strict", code=3)
    cli("simulate disc.yaml -o d.h5")
    assert cli.json("invert disc.yaml --data d.h5 -o exact.h5 --strict")["caveats"] == []
    sweep = f"sweep {doubtful} -o study --set sweep.noise.seed=[1,2]"
    assert cli.json(sweep)["with_caveats"] == 2
    cli(f"{sweep} --strict", code=3)
    rows = csv.DictReader(Path("study/summary.csv").read_text().splitlines())
    assert [(row["caveats"], row["caveat_codes"]) for row in rows] == [("1", "undetermined")] * 2


def test_the_bars_are_exported_in_the_chosen_quantity(cli):
    cli.solve("disc.yaml --set noise.level=0.01")
    cli("export out/result.h5 -o c.npz --quantity wave-speed --wave-speed 1500")
    result = api.read_result("out/result.h5")
    slope = 1500 * 2 * np.pi * (1 + 4 * np.pi * result.chi) ** -1.5
    expected = slope * result.uncertainty
    np.testing.assert_allclose(np.load("c.npz")["wave_speed_uncertainty"], expected, rtol=1e-5)


@pytest.mark.slow
def test_resolution_is_shown_before_any_inversion(cli):
    Path("grid.yaml").write_text("grid: {shape: [10, 9], spacing: 1}")
    cli("simulate disc.yaml -o d.h5 --set noise.level=0.01")
    api.write_data("bare.h5", DISC.data())
    for number, source in enumerate(("tiny.yaml", "d.h5", "grid.yaml --data d.h5", "bare.h5")):
        cli(f"plot resolution {source} -o {number}.png")
    quiet, noisy = (load_resolution(Path("tiny.yaml"), (), None, n) for n in (1e-4, 0.1))
    assert np.all(quiet[0].left.voxels < noisy[0].left.voxels)
    assert 0.5 < noisy[0].left.voxels.max() <= 1


def test_one_detector_opposite_each_source_leaves_the_image_undetermined():
    around = {"kind": "ring", "count": 20, "radius": 8}
    config = api.load_config(disc(sources=around, detectors=around, noise={"level": 0.01}))
    result = api.invert(config, masked(api.simulate(config), np.roll(np.eye(20), 10, 0) > 0))
    assert "undetermined" in codes(result)


def test_data_measured_one_way_count_once():
    around = {"kind": "ring", "count": 40, "radius": 8}
    config = api.load_config(disc(sources=around, detectors=around, noise={"level": 0.01}))
    data, prior = api.simulate(config), RandomField((10, 9), 0.1, 3)
    both, one = (
        Inversion(config, masked(data, mask)).problem
        for mask in (~np.eye(40, dtype=bool), np.tri(40, k=-1) > 0)
    )
    assert [p.frequencies[0].samples for p in (both, one)] == [1560, 780]
    chi = data.truth.chi.ravel()
    halved = posterior(both, chi, [0.1 * np.sqrt(2)], prior)
    np.testing.assert_allclose(posterior(one, chi, [0.1], prior).voxels, halved.voxels, rtol=0.01)
    assert halved.numbers < 0.97 * posterior(both, chi, [0.1], prior).numbers


def test_a_model_error_of_zero_silences_no_caveat():
    cut_off = disc(noise={"level": 0.003}, solver={"model_error": 0})
    cut_off["target"] = {
        "contrast": 0.01,
        "shapes": [{"kind": "box", "center": [3, 0], "size": [4, 3]}],
    }
    result = solve(cut_off, "medium.wavenumber=1.2")
    assert result.status == "converged" and {"edge", "coarse-grid"} <= set(codes(result))
