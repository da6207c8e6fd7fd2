"""`dctmc learn` itself, which takes PyTorch."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.files.prior_file import read_prior, store_prior
from dctmc_cli.learning.examples import Examples

pytestmark = pytest.mark.gpu

CONFIG = ROOT / "tests" / "samples" / "format1" / "cylinders.yaml"
VOLUME = {
    "medium": {"wavenumber": 0.7},
    "grid": {"shape": [12, 12, 10], "spacing": 1},
    "sources": {"kind": "sphere", "count": 40, "radius": 15},
    "detectors": {"kind": "sphere", "count": 60, "radius": 16},
    "target": {"contrast": "0.01+0.004j", "shapes": [{"kind": "box", "size": [6, 4, 4]}]},
    "noise": {"level": 0.02},
}


def boxes(count, shape):
    random, images = np.random.default_rng(0), np.zeros((count, *shape))
    for image in images:
        firsts = random.integers(1, np.array(shape) // 2)
        image[*map(slice, firsts, firsts + random.integers(3, np.array(shape) // 2 + 2))] = 1
    return images


def test_learning_from_a_set_survives_a_signal_and_beats_the_band(cli, tmp_path):
    def stop(row):
        if row["steps"] == 20:
            signal.raise_signal(signal.SIGTERM)

    cli("simulate -o set.h5 --count 100", CONFIG)
    with pytest.raises(api.Interrupted):
        api.learn(CONFIG, "set.h5", "set.h5", "prior.h5", time_limit=600, progress=stop)
    assert cli.json("info prior.h5.checkpoint")["steps"] == 20
    line = "learn --data set.h5 --examples set.h5 -o prior.h5 --time-limit 20"
    assert "--resume" in cli(line, CONFIG, code=2).stderr
    facts = cli.json(line, CONFIG, "--resume")
    assert facts["steps"] > 20 and facts["held_out_error"] < 0.8 * facts["band_error"]
    assert not (tmp_path / "prior.h5.checkpoint").exists()
    assert "--force" in cli(line, CONFIG, code=2).stderr
    np.save("other.npy", 0.01 * boxes(20, (24, 24)))
    other = line.replace("--examples set.h5", "--examples other.npy")
    assert "other examples" in cli(other, CONFIG, "--resume", code=2).stderr


def earlier(path, **changes):
    """The examples, after storing the sample's prior as if it were learned from them."""
    prior, examples = read_prior(CONFIG.with_name("prior.h5")), 0.02 * boxes(45, (24, 24))
    digest = Examples(examples, prior.grid.steps).digest()
    store_prior(path, replace(prior, examples_digest=digest, **changes), {})
    return examples


def test_a_checkpoint_is_tried_in_full_and_only_for_its_own_noise(tmp_path):
    examples = earlier(tmp_path / "prior.h5.checkpoint", record=None, seconds=3600, progress=0.5)
    given = api.simulate(CONFIG), examples, tmp_path / "prior.h5"
    noisier = api.load_config(CONFIG, ["solver.noise_level=0.2"])
    with pytest.raises(api.InputError, match=r"learned for a noise of 0\.019, and not 0\.2"):
        api.learn(noisier, *given, time_limit=0, resume=True)
    # Of the nine that are held out, a third get another noise.
    assert api.learn(CONFIG, *given, time_limit=0, resume=True)["held_out"] == 6


def test_learning_further_keeps_a_prior_that_it_does_not_improve(tmp_path, caplog):
    first, path = read_prior(CONFIG.with_name("prior.h5")), tmp_path / "prior.h5"
    examples = earlier(path, record=replace(first.record, error=1e-4), seconds=1)
    steps = []
    api.learn(
        CONFIG,
        api.simulate(CONFIG),
        examples,
        path,
        time_limit=5,
        resume=True,
        progress=steps.append,
    )
    assert steps and read_prior(path).digest() == first.digest() and "kept as it was" in caplog.text


def test_absorbing_volumes_are_learned_and_inverted(tmp_path):
    data, path = api.simulate(VOLUME), tmp_path / "prior.h5"
    examples = (0.01 + 0.004j) * boxes(60, (12, 12, 10))
    facts = api.learn(VOLUME, data, examples, path, time_limit=40)
    assert facts["absorbing"] and facts["held_out_error"] < facts["band_error"]
    assert read_prior(path).heights == pytest.approx([0.01, 0.004])
    result = api.invert(VOLUME | {"solver": {"prior": str(path)}}, data)
    truth = data.truth.chi
    assert result.status == "converged" and result.history["stage"][-1] in ("learned", "fallback")
    assert np.linalg.norm(result.chi - truth) < 0.3 * np.linalg.norm(truth)
