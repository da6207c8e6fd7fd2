"""Runs with a learned prior, which take no PyTorch. tests/samples has one for small cylinders."""

import json
import shutil
import sys
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import yaml
from conftest import ROOT
from devices import on_devices

from dctmc_cli import api, limits
from dctmc_cli.files.prior_file import read_prior, store_prior
from dctmc_cli.learning import network
from dctmc_cli.learning.examples import WINDOW, Examples, Lessons, with_noise
from dctmc_cli.learning.record import record_of
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import HOST
from dctmc_cli.runner.experiment.folder import pose_experiment
from dctmc_cli.runner.setup.example_images import as_examples
from dctmc_cli.runner.setup.posing import pose

#: Learned from the first 1,000 scenes of CONFIG, from seed 1000 on.
PRIOR = ROOT / "tests" / "samples" / "format1" / "prior.h5"
CONFIG = ROOT / "tests" / "samples" / "format1" / "cylinders.yaml"
TEXTURE = "target={kind: random, family: textures, grain: 0.1, seed: 1}"


def config(*overrides):
    return api.load_config(CONFIG, [f"solver.prior={PRIOR}", *overrides])


@cache
def scan(*overrides):
    return api.simulate(config(*overrides))


@cache
def both(*overrides):
    """The run's result, the default prior's image, and the truth."""
    images = {}
    result = api.invert(
        config(), scan(*overrides), on_image=lambda row, chi: images.update({row["stage"]: chi})
    )
    return result, images.get("verify", images["descent"]), scan(*overrides).truth.chi


def discs(*layers):
    """A target of discs (radius, permittivity, centre), each on top of the last."""
    shapes = [{"kind": "sphere", "radius": r, "permittivity": e, "center": c} for r, e, c in layers]
    return f"target={json.dumps({'shapes': shapes})}"


def held(result, truth):
    body = np.abs(truth) > 0.05 * np.abs(truth).max()
    return np.mean((np.abs(result.chi - truth) <= 2 * result.uncertainty)[body])


def test_a_specimen_like_the_examples_comes_out_better_and_still_fits():
    result, default, truth = both()
    error = np.linalg.norm(result.chi - truth)
    assert error < 0.75 * np.linalg.norm(default - truth)
    assert result.status == "converged" and not result.caveats and result.misfit < 0.021
    assert result.summary()["methods"][-1] == "a learned prior"
    assert held(result, truth) > 0.8 and np.linalg.norm(result.uncertainty) < 2.5 * error


def test_it_shares_no_error_with_the_default_priors_image_and_a_model_can_be_appraised(tmp_path):
    result, _, truth = both()
    default = api.invert(api.load_config(CONFIG), scan())
    assert "errors add" in api.difference(default, result).reason
    np.save(tmp_path / "chi.npy", truth)
    assert api.appraise(config(), scan(), tmp_path / "chi.npy").misfit < 0.025


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ((TEXTURE,), "unlike its examples"),
        pytest.param(("noise.level=0.12",), "times the noise", marks=pytest.mark.slow),
        pytest.param(
            ("target={shapes: [{kind: sphere, radius: 0.5, value: 0.02+0.01j}]}",),
            "absorbs",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_any_other_keeps_the_default_priors_image_and_is_told_why(overrides, reason):
    result, default, _ = both(*overrides)
    assert np.array_equal(result.chi, default) and result.status == "converged"
    assert reason in {caveat.code: caveat.message for caveat in result.caveats}["default-prior"]
    assert "a learned prior" not in result.summary()["methods"]


@pytest.mark.slow
def test_precise_data_skip_the_newton_steps_unless_the_prior_does_not_suit():
    result, first, truth = both("noise.level=0")
    assert set(result.history["stage"]) <= {"start", "rays", "descent", "held-out", "learned"}
    assert np.linalg.norm(result.chi - truth) < np.linalg.norm(first - truth)
    other = "noise.level=0", TEXTURE
    fallen, usual = both(*other)[0], api.invert(CONFIG, scan(*other))
    assert np.allclose(fallen.chi, usual.chi)
    assert fallen.summary()["methods"] == usual.summary()["methods"]


@pytest.mark.slow
def test_a_doubtful_specimen_is_no_worse_and_its_bars_widen():
    result, default, truth = both(TEXTURE, "target.seed=0")
    assert result.history["stage"][-1] == "learned" and held(result, truth) > 0.8
    assert np.linalg.norm(result.chi - truth) < 1.2 * np.linalg.norm(default - truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [
        # These two have the band of a scene like the examples, and so score well.
        discs((0.45, 1.25, [0, 0]), (0.33, 1.15, [0, 0])),
        discs((0.42, 1.2, [0, 0]), (0.1, 1.3, [0.12, 0.08])),
        # This one scores badly, but not badly enough for the default prior's image.
        discs((0.42, 1.2, [0, 0]), (0.1, 1.4, [0.12, 0.08])),
    ],
    ids=["coat", "faint inclusion", "inclusion"],
)
def test_the_bars_hold_what_a_narrow_band_lets_pass_for_an_example(target):
    result, _, truth = both(target)
    assert result.history["stage"][-1] == "learned" and held(result, truth) > 0.8


@pytest.mark.slow
def test_gauss_newton_takes_it_too_and_a_fixed_voxel_has_no_bar():
    fixed = "initial={fixed: [{kind: box, size: [0.3, 0.3], center: [0.7, 0.7]}]}"
    result = api.invert(config("solver.method=gauss-newton", fixed), scan())
    _, default, truth = both()
    assert result.summary()["methods"] == ["Gauss-Newton", "a learned prior"]
    assert np.linalg.norm(result.chi - truth) < 0.75 * np.linalg.norm(default - truth)
    assert result.uncertainty[20, 20] == 0 < result.uncertainty[12, 12]


@pytest.mark.slow
def test_examples_that_were_given_as_the_contrast_are_pointed_out(tmp_path):
    prior, path = read_prior(PRIOR), tmp_path / "prior.h5"
    store_prior(path, replace(prior, heights=4 * np.pi * prior.heights), {})
    (caveat,) = api.invert(config(f"solver.prior={path}"), scan()).caveats
    assert f"theirs was given as {4 * np.pi * prior.heights[0]:.2g}" in caveat.message


@pytest.mark.slow
@pytest.mark.parametrize("noise", [(), ("noise.level=0",)])
def test_a_run_resumes_within_the_learned_stage(noise, tmp_path):
    def stop(row):
        if row["stage"] == "learned" and row["iteration"] >= last - 2:
            raise api.Interrupted(None)

    whole, default, _ = both(*noise)
    last, output = whole.history["iteration"][-1], tmp_path / "result.h5"
    cut = api.invert_to_file(config(), scan(*noise), output, progress=stop)
    assert cut.status == "interrupted" and np.array_equal(cut.chi, default)
    resumed = api.invert_to_file(config(), scan(*noise), output, {"resume": True})
    assert list(resumed.history["stage"]) == list(whole.history["stage"])
    assert np.allclose(resumed.chi, whole.chi) and np.allclose(
        resumed.uncertainty, whole.uncertainty
    )


def test_the_path_is_the_configs_and_the_fingerprint_the_contents(cli, tmp_path):
    (folder := tmp_path / "Study").mkdir()
    shutil.copy(PRIOR, moved := folder / "My_Prior.h5")
    settings = yaml.safe_load(CONFIG.read_text()) | {"solver": {"prior": moved.name}}
    (folder / "c.yaml").write_text(yaml.safe_dump(settings))
    first = pose(config(), scan()).fingerprint
    assert pose(api.load_config(folder / "c.yaml"), scan()).fingerprint == first
    prior = read_prior(PRIOR)
    store_prior(moved, replace(prior, weights={**prior.weights, "in": 2 * prior.weights["in"]}), {})
    assert pose(api.load_config(folder / "c.yaml"), scan()).fingerprint != first
    facts = cli.json("info", moved)
    assert facts["kind"] == "prior" and facts["shape"] == [24, 24] and facts["examples"] == 1000
    assert facts["held_out_error"] < facts["total_variation_error"] < facts["band_error"]


@pytest.mark.slow
def test_a_sweep_compares_it_with_a_named_prior(cli):
    shutil.copy(PRIOR, "prior.h5")
    cli("sweep -o study", CONFIG, "--set", "sweep.solver.prior=[tikhonov, prior.h5]")
    table = cli("table study --by solver.prior -o table.csv")
    rows = np.genfromtxt("table.csv", delimiter=",", names=True, dtype=None)
    assert table.exit_code == 0 and rows["error_mean"].min() < 0.5 * rows["error_mean"].max()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("grid.shape=[24, 26]", r"is for a grid of \[24, 24\]"),
        ("grid.spacing=0.09", "the config's is .* spacing 0.09"),
        ("medium.wavenumber=4", "another acquisition"),
        ("solver.unknowns=[chi, density]", "does not work with a density"),
        ("solver.unknowns=metal", "does not work with solver.unknowns: metal"),
        ("initial={shapes: [{kind: sphere, radius: 0.5, value: 0.01}]}", "a starting model"),
        ("solver.path=dense", "does not work with solver.path: dense"),
        ("solver.constraint=passive", "is for specimens that do not absorb"),
        ("solver.prior=missing.h5", "cannot be read"),
        (f"solver.prior={PRIOR.with_name('data.h5')}", "is not a prior"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(setting, words):
    with pytest.raises(api.InputError, match=words):
        pose(config(setting), scan(setting) if setting.startswith("medium") else scan())


def test_intensities_alone_are_refused():
    """They lack much of the band that the transducers would give."""
    camera = "{kind: camera, shape: [16], pixel_size: 0.2, views: 4, measured: intensity}"
    own = config("sources=null", "medium={wavelength: 1, index: 1}", f"detectors={camera}")
    with pytest.raises(api.InputError, match="does not work with a scan without the phase"):
        pose_experiment(own)


def test_a_damaged_newer_oversized_or_unfinished_file_is_refused(tmp_path, monkeypatch):
    def refused(words, change):
        shutil.copy(PRIOR, path := tmp_path / "prior.h5")
        with h5py.File(path, "r+") as file:
            change(file["prior"])
        with pytest.raises(api.InputError, match=words):
            pose(config(f"solver.prior={path}"), scan())

    refused("finite real", lambda group: group["weights/out"].__setitem__(0, np.nan))
    refused("is missing", lambda group: group.pop("weights/mix1.0"))
    refused("network_version 9", lambda group: group.attrs.update(network_version=9))
    refused("is not a prior", lambda group: group.file.pop("prior"))
    refused("signal .* finite", lambda group: group.attrs.update(signal=np.inf))
    refused("progress .* finite", lambda group: group.attrs.update(progress=np.nan))
    refused("examples .* finite", lambda group: group.attrs.pop("examples"))
    refused("finite real", lambda group: group["heights"].__setitem__(0, 1e300))
    refused("unfinished", lambda group: group.pop("record"))
    monkeypatch.setattr(limits, "PRIOR_BYTES", 10_000)
    refused("over its limit", lambda group: None)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda chi: chi, r"dctmc-cli\[gpu\]"),
        (lambda chi: chi.T, "move the last axis"),
        (lambda chi: chi[:9], "at least 10"),
        (lambda chi: 1 + 4 * np.pi * chi, "is no χ"),
        (lambda chi: -9000 * chi, "is no χ that these voxels can hold"),
        (lambda chi: (1 - 0.3j) * chi, "complex conjugate"),
        (lambda chi: chi * np.nan, "NaN"),
    ],
)
def test_learning_names_what_it_lacks(change, words, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    examples = change(np.tile(scan().truth.chi, (12, 1, 1)))
    with pytest.raises(api.InputError, match=words):
        api.learn(config(), scan(), examples, tmp_path / "prior.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("factor", "parts"), [(1 + 1e-16j, 1), (1 - 1e-16j, 1), (1 + 0.003j, 2)])
def test_round_off_in_the_examples_is_no_absorption(factor, parts):
    examples = factor * np.tile(scan().truth.chi, (10, 1, 1))
    assert as_examples(examples, pose(config(), scan()).problem).images.shape[1] == parts


def test_only_the_examples_own_symmetries_are_used():
    random, bars = np.random.default_rng(0), np.zeros((400, 8, 8))
    for image in bars:
        image[random.integers(8), : random.integers(2, 6)] = 1
    assert Examples(bars, np.ones(2)).symmetries == [((1, 2), ()), ((1, 2), (1,))]
    specks = random.random((400, 8, 8))
    assert len(Examples(specks, np.ones(2)).symmetries) == 8
    assert len(Examples(specks, np.array([1, 2])).symmetries) == 4


def test_a_lesson_has_the_noise_that_the_scan_leaves_in_the_band():
    """Against the true Jacobian."""
    prior, data, random = read_prior(PRIOR), scan(), np.random.default_rng(0)
    truth = prior.split(data.truth.chi)
    precision = prior.inner * prior.band.precision(prior.band.power(truth))
    noise = with_noise(0 * truth, precision, random)[0].astype(float)
    born = api.operator(config(), data).linearize(0 * noise)
    # Noise of that size in n real numbers of the image changes the data by n times σ²/2.
    numbers = noise.size * prior.band.waves.sums(prior.inner).sum()
    variance = 0.02**2 * np.mean(np.abs(born.jvp(data.truth.chi)) ** 2)
    assert np.sum(np.abs(born.jvp(noise)) ** 2) == pytest.approx(numbers * variance / 2, rel=0.4)


def test_the_record_and_the_lessons_take_no_pytorch(monkeypatch):
    monkeypatch.setitem(WINDOW, 2, 16)
    prior = read_prior(PRIOR)
    examples = Examples(np.tile(scan().truth.chi, (10, 1, 1)), prior.grid.steps)
    record = record_of(prior, examples, HOST, lambda: True)
    assert record.count == 2 and record.usual <= record.rare < 2 * prior.record.rare
    truth, measured = Lessons(examples, prior).batch(3)
    assert truth.shape == (3, 1, 16, 16) and truth.any(axis=(1, 2, 3)).all()
    wrong = np.abs(measured.spectrum - np.fft.rfft2(truth, norm="ortho")) ** 2 * measured.precision
    assert wrong[measured.precision > 0].mean() == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(("case", "context"), on_devices(["2d", "3d"], quick=["2d"]))
def test_the_network_is_the_same_on_a_device(case, context):
    shape, random = {"2d": (11, 8), "3d": (8, 5, 9)}[case], np.random.default_rng(0)
    weights = {
        name: random.standard_normal(size, np.float32) / size[0] ** 0.5
        for name, size in network.layout(len(shape), 4, 3, 2, 1).items()
    }
    x, conditions = random.standard_normal((2, *shape, 3), np.float32), np.float32([[0], [1]])
    with context() as device:
        there = {name: device.put(weight) for name, weight in weights.items()}
        found = fetched(network.forward(there, device.put(x), device.put(conditions)))
    assert found.shape == (2, *shape, 2)
    assert np.allclose(found, network.forward(weights, x, conditions), atol=0.02 * found.std())
