"""Each prior's proximal map, a user's denoiser in each descent, and a user's own image."""

from dataclasses import replace

import numpy as np
import pytest
from scans import RING, hiss, instrument
from scipy import ndimage

from dctmc_cli import api
from dctmc_cli.numerics.differences import gradient, lengths
from dctmc_cli.priors import PRIORS

NOISY = replace(RING, noise=0.05)
CAMERA = {
    "medium": {"wavelength": 0.6, "index": 1.33},
    "grid": {"shape": [30, 30], "spacing": 0.16},
    "target": {"contrast": 0.006, "shapes": [{"kind": "sphere", "radius": [1.5, 1.1]}]},
    "detectors": {"kind": "camera", "shape": [64], "pixel_size": 0.12, "views": 30},
    "noise": {"level": 0.02},
}


def error(result):
    truth = result.data.truth.chi
    return np.linalg.norm(result.chi - truth) / np.linalg.norm(truth)


def median(image, strength):
    return ndimage.median_filter(image, 3)


@pytest.mark.parametrize(
    ("name", "corner", "functional"),
    [
        ("tikhonov", 0.0, lambda u: np.sum(u**2)),
        ("total-variation", 0.0, lambda u: np.sum(lengths(u))),
        ("total-variation", 0.3, lambda u: np.sum(np.hypot(lengths(u), 0.3) - 0.3)),
    ],
)
def test_a_proximal_map_minimises_the_priors_own_value(name, corner, functional):
    prior, image = replace(PRIORS[name], corner=corner), hiss((2, 5, 4)).real
    values = gradient(image) if prior.on_gradient else image
    assert prior.value(image) == pytest.approx(functional(values))

    def objective(u):
        return 0.4 * functional(u) + np.sum((u - values) ** 2) / 2

    best = prior.prox(values, 0.4)
    nearby = [objective(best + 0.02 * hiss(best.shape, seed).real) for seed in range(20)]
    assert objective(best) < min(*nearby, objective(0.98 * best), objective(1.02 * best))


@pytest.mark.parametrize(
    "optimiser",
    ["quasi-newton", pytest.param("truncated-newton", marks=pytest.mark.slow), "ordered-subsets"],
)
def test_a_denoiser_is_the_prior_of_every_descent(optimiser):
    if optimiser == "ordered-subsets":
        config = api.load_config(CAMERA)
        data = api.simulate(config)
    else:
        newton = ["solver.method=gauss-newton", "solver.iterations=14"]
        config, data = RING.config(*newton * (optimiser == "truncated-newton")), NOISY.data()
    result, bare = (api.invert(config, data, prior=p) for p in (median, lambda image, _: image))
    assert (result.plan["optimiser"], result.plan["prior"]) == (optimiser, "denoiser")
    assert error(result) < 0.1 and error(result) < 0.8 * error(bare)


def test_a_denoiser_that_returns_nonsense_is_named():
    for returned, words in ((np.zeros(3), "grid's shape"), (np.full((24, 24), np.nan), "finite")):
        with pytest.raises(api.InputError, match=words):
            api.invert(RING.config(), NOISY.data(), prior=lambda *_, r=returned: r)


def test_each_iterate_is_shown_and_cannot_be_changed():
    errors = []

    def watch(row, chi):
        errors.append(NOISY.data().truth.on(RING.config().grid.build()).error(chi))
        assert row["eta_chi"] == pytest.approx(errors[-1])
        chi[:] = np.nan

    result = api.invert(RING.config(), NOISY.data(), on_image=watch)
    assert len(errors) == len(result.history["misfit"]) and error(result) < 0.06


def test_an_image_of_ones_own_is_judged_measured_stored_and_drawn(tmp_path):
    config, data = RING.config(), RING.data()
    truth = data.truth.on(config.grid.build()).chi
    right, faint = (api.appraise(config, data, factor * truth) for factor in (1, 0.45))
    assert (right.exit_code, faint.exit_code) == (0, 3) and "density" not in faint.reason
    np.testing.assert_array_equal(right.chi, truth)
    core = {"kind": "sphere", "center": [0.003, -0.002], "radius": 0.01}
    assert api.measure(right, core)["mean"] == pytest.approx(RING.chi)
    api.write_result(tmp_path / "r.h5", right)
    stored = api.read_result(tmp_path / "r.h5")
    assert stored.validation_misfit is None and stored.uncertainty.shape == truth.shape
    assert "uncertainty" in [axes.get_title().strip() for axes in stored.plot().axes]
    with pytest.raises(api.InputError, match="shape"):
        api.appraise(config, data, truth[1:])


def test_an_unknown_instrument_is_fitted_to_an_image_of_ones_own():
    total = instrument(RING) * (RING.direct() + RING.scattered())
    data = replace(RING.data(scattered=total - RING.direct()), uncalibrated=True)
    result = api.appraise(RING.config(), data, data.truth.on(RING.config().grid.build()).chi)
    assert result.exit_code == 0 and "responses" in result.calibration.blocks
