"""Data whose entries have errors of their own."""

from dataclasses import replace

import numpy as np
import pytest

from dctmc_cli import api
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import import_file
from dctmc_cli.instrument.projection import FreeResponses
from dctmc_cli.problem.loss import Amplitudes, Entries, Loss

GRID = {"grid": {"shape": [14, 14], "spacing": 1.0}}
RING = {"kind": "ring", "count": 20, "radius": 13}
SCENE = GRID | {
    "medium": {"wavenumber": 0.7},
    "sources": RING,
    "detectors": RING | {"radius": 14},
    "target": {
        "shapes": [{"kind": "sphere", "center": [1, 0], "radius": 3.5, "permittivity": 1.25}]
    },
}


def unevenly_noisy(errors_stated):
    """A third of the detectors have a hundred times the noise of the others."""
    data, random = api.simulate(SCENE), np.random.default_rng(1)
    errors = data.rms * np.where(np.arange(20) % 3, 0.01, 1.0)[None, :, None] * np.ones((1, 1, 20))
    noise = errors * (random.normal(size=(1, 20, 20, 2)) @ [1, 1j]) / np.sqrt(2)
    noisy = replace(data.measurements, scattered=data.scattered + noise)
    return replace(data, measurements=replace(noisy, errors=errors if errors_stated else None))


def error_of(result):
    truth = result.data.truth.chi
    return np.linalg.norm(result.chi - truth) / np.linalg.norm(truth)


@pytest.mark.slow
def test_stated_errors_keep_noisy_channels_from_spoiling_the_image():
    result = api.invert(GRID, unevenly_noisy(True))
    assert result.exit_code == 0
    assert error_of(result) < 0.15
    assert result.misfit == pytest.approx(result.noise_level, rel=0.5)


@pytest.mark.parametrize("kind", [Loss, Amplitudes, FreeResponses])
def test_a_weighted_loss_has_the_slope_that_it_states(kind):
    random = np.random.default_rng(0)
    field, direct, predicted, change = random.normal(size=(4, 6, 5, 2)) @ [1, 1j]
    mask, weights = np.ones((6, 5), bool), random.uniform(0.1, 3, (6, 5))
    data, loss = Entries(field, 5 * direct, mask, ~mask, weights), kind(None)
    after, before = (loss.compare(data, predicted + h * change).energy for h in (1e-6, -1e-6))
    slope = -2 * np.vdot(loss.compare(data, predicted).weighted(), change).real
    assert (after - before) / 2e-6 == pytest.approx(slope, rel=1e-3)


def recording(random):
    """A scan and its reference as an instrument has them, with the errors of each."""
    data = api.simulate(SCENE)
    survey = data.measurements.survey
    direct = survey.direct(0.7)[None]
    errors = 1e-3 * np.abs(direct) * random.uniform(0.2, 5, (2, *direct.shape))
    ends = {"sources": survey.sources, "detectors": survey.detectors, "wavenumbers": [0.7]}
    return ends, 40 * (direct + data.scattered), 40 * direct, 40 * errors


@pytest.mark.parametrize(
    ("beside", "flags"),
    [
        ("reference", {}),
        ("reference", {"time_convention": "plus", "length_unit": "mm", "spreading": "3d"}),
        ("reference", {"magnitude_only": True}),
        ("incident", {"green": "standard", "length_unit": "cm"}),
        ("incident", {"calibrate": "source"}),
    ],
)
def test_errors_stay_the_rms_of_the_noise_through_an_import(beside, flags):
    random = np.random.default_rng(2)
    ends, total, empty, errors = recording(random)
    noise = errors * (random.normal(size=(*errors.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    if "magnitude_only" in flags:
        noise = errors * random.normal(size=errors.shape) * np.sign([total, empty])
    stated = {"errors": errors[0]} | (
        {"reference_errors": errors[1]} if beside == "reference" else {}
    )
    theirs = np.conj if "time_convention" in flags else np.asarray

    def imported(share):
        fields = total + share * noise[0], empty + share * (beside == "reference") * noise[1]
        given = dict(zip(("total", beside), map(theirs, fields), strict=True))
        return api.from_arrays(**ends, **given, **stated, **flags).measurements

    clean, noisy = imported(0), imported(1)
    scores = np.abs(noisy.scattered - clean.scattered) / noisy.errors
    assert np.sqrt(np.nanmean(scores**2)) == pytest.approx(1, abs=0.12)


def test_errors_follow_the_scale_of_data_that_await_their_fit():
    ends, total, _, errors = recording(np.random.default_rng(0))
    data = api.from_arrays(**ends, total=total, errors=errors[0], calibrate="fit").measurements
    scaled = data.scattered + data.survey.direct(0.7)
    assert data.errors / np.abs(scaled) == pytest.approx(errors[0] / np.abs(total))


def test_errors_of_listed_pairs_are_joined_stored_and_digested(tmp_path):
    ends, field = recording(np.random.default_rng(0))[0], np.array([[1 + 1j, 2j, 4j, 3]])
    for shot in (0, 1):
        own = ends | {"sources": ends["sources"][shot : shot + 1], "scattered": field}
        pairs = np.array([[0, 0], [0, 1], [0, 1], [0, 2]])
        np.savez(tmp_path / f"{shot}.npz", **own, pairs=pairs, sigma=[[1.0 + shot, 3, 4, 2]])
    options = ImportOptions({"errors": "sigma"}, axes="fp", pairs="pairs")
    data = import_file([tmp_path / "0.npz", tmp_path / "1.npz"], options)
    errors = data.measurements.errors
    assert sorted(errors[~np.isnan(data.scattered)]) == [1, 2, 2, 2, 2.5, 2.5]
    api.write_data(tmp_path / "data.h5", data)
    assert api.read_data(tmp_path / "data.h5").digest() == data.digest()
    assert np.array_equal(import_file(tmp_path / "data.h5").measurements.errors, errors, True)
    assert (
        replace(data, measurements=replace(data.measurements, errors=None)).digest()
        != data.digest()
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"errors": -1.0}, r"errors: entry \(0, 0, 0\) is -1"),
        ({"errors": 1j}, "positive, real"),
        ({"errors": np.ones(20)}, r"errors: has shape \(20,\)"),
        ({"errors": 1.0, "echoes": True}, "--errors does not work with"),
        ({"reference_errors": 1.0}, "reference_errors: needs"),
    ],
)
def test_errors_that_cannot_be_right_are_refused(given, words):
    ends, total, *_ = recording(np.random.default_rng(0))
    with pytest.raises(api.InputError, match=words):
        api.from_arrays(**ends, total=total, **given)


def test_traces_and_images_refuse_errors():
    with pytest.raises(api.InputError, match="errors: is for fields"):
        api.from_traces(np.ones((1, 1, 9)), [[0, 0]], [[1, 0]], 1e6, errors=1.0)
    with pytest.raises(api.InputError, match="errors: is for fields"):
        api.from_images(np.ones((2, 4, 4)), errors=1.0)
