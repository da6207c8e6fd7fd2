"""The choice of a hologram's sideband, on holograms of balls from the series."""

import re

import numpy as np
import pytest
from holograms import turning

from dctmc_cli import api
from dctmc_cli.acquisition.camera import Camera, rotations_about
from dctmc_cli.data.sideband import is_conjugate

ANGLES = np.arange(13) * np.pi * (3 - np.sqrt(5)) % (2 * np.pi)
SINES = 0.5 * np.sqrt(np.linspace(0.05, 1, 13))
LIGHTS = np.c_[SINES * np.cos(ANGLES), SINES * np.sin(ANGLES), np.sqrt(1 - SINES**2)]
OFF_AXIS, ON_AXIS = np.array([0.8, 0.3, -0.5]), np.array([0, 0.3, 0])
WAVE = 0.5e-6


def holograms(index, centre):
    """The keywords of `from_images`, for a ball that turns in a medium of 1.33."""
    fields = turning(1.5, index, centre, ANGLES, 96, 0.075)
    y, x = np.indices((96, 96))
    beam = np.exp(2j * np.pi * (0.27 * x - 0.24 * y))
    counts = np.random.default_rng(0).poisson(900 * np.abs(fields + beam) ** 2)
    optics = {"wavelength": 1.33 * WAVE, "medium_index": 1.33, "pixel_size": 0.075 * WAVE}
    return optics | {"holograms": counts, "angles": ANGLES, "aperture": 1.197}


def peak_phase(data):
    phase = np.angle(1 + data.scattered).ravel()
    return phase[np.argmax(np.abs(phase))]


@pytest.mark.parametrize(
    ("index", "centre", "habits", "decides"),
    [
        (0.96, OFF_AXIS, {}, True),
        (1.01 + 0.03j, OFF_AXIS, {}, True),
        (0.96, OFF_AXIS[::2], {}, True),
        (0.96, ON_AXIS, {"lights": LIGHTS}, True),
        (1.04, ON_AXIS, {"focus": 1.5, "stated": 1.5}, True),
        (1.04, OFF_AXIS, {"focus": 1.5}, True),
        (1.04, OFF_AXIS, {"jitter": 2}, True),
        (1.04, ON_AXIS, {}, False),
        (1.04 + 0.02j, ON_AXIS, {}, False),
        (1.04, ON_AXIS, {"focus": -0.5, "stated": 1.0}, False),
    ],
)
def test_the_views_tell_the_field_from_its_conjugate_where_they_can(index, centre, habits, decides):
    lights, ndim, random = habits.get("lights"), len(centre), np.random.default_rng(0)
    angles = ANGLES if lights is None else 0 * ANGLES
    field = turning(
        1.5, index, centre, angles, 28, 0.3, lights=lights, focus=habits.get("focus", 0)
    )
    jitter = habits.get("jitter", 0)
    field = np.array([np.roll(view, random.integers(-jitter, jitter + 1), -1) for view in field])
    field += 0.01 * random.normal(size=(*field.shape, 2)) @ [1, 1j]
    field[3], field[5, 7] = np.nan, np.nan
    survey = Camera(field.shape[1:], 0.3, 1.0, 0.9, habits.get("stated", 0)).survey(
        np.tile(np.eye(ndim)[-1], (13, 1)) if lights is None else lights,
        rotations_about(np.array([0, 1, 0]), angles, ndim),
    )
    found = [is_conjugate(survey, 2 * np.pi, own) for own in (field, field.conj())]
    assert found == ([False, True] if decides else [None, None])


@pytest.mark.parametrize(("index", "chosen"), [(0.96, "rarer"), (1.04, "denser")])
def test_holograms_keep_the_sign_of_the_contrast(tmp_path, caplog, index, chosen):
    api.write_data(tmp_path / "d.h5", api.from_images(**holograms(index, OFF_AXIS)))
    data = api.read_data(tmp_path / "d.h5")
    assert peak_phase(data) == pytest.approx(2 * np.pi * 3 * (index - 1), rel=0.2)
    assert data.sideband == chosen and ("sideband" in caplog.text) == (chosen == "rarer")


def test_a_ball_on_the_axis_leaves_the_sideband_to_the_flag(caplog):
    scan = holograms(0.96, ON_AXIS)
    for convention, sign in (("plus", -1), ("minus", 1)):
        data = api.from_images(**scan, time_convention=convention)
        assert np.sign(peak_phase(data)) == sign and not data.sideband
    assert "sideband" not in caplog.text
    assert api.from_images(**scan).sideband == "undecided"
    assert "sideband" in caplog.text and "--time-convention minus" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("lights", [None, LIGHTS])
def test_the_conjugate_field_of_a_rarer_sample_is_not_sent_to_its_mirror_image(lights):
    angles = ANGLES if lights is None else 0 * ANGLES
    field = turning(1.5, 0.96, OFF_AXIS, angles, 24, 0.3, lights=lights).conj()
    optics = {"wavelength": 1.33, "medium_index": 1.33, "pixel_size": 0.3, "aperture": 1.197}
    data = api.from_images(field, angles=angles, illumination=lights, **optics)
    result = api.invert({"grid": {"shape": [14] * 3, "spacing": 0.4}}, data)
    denser, rarer = result.reason.split("If it is rarer")
    assert result.exit_code == 3 and "if the sample is denser" in denser
    assert "sideband" in rarer and "--time-convention" in rarer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "centre", "convention", "readings"),
    [
        (0.97, ON_AXIS, None, [1.03, 0.97]),
        (0.97, ON_AXIS, "plus", []),
        (0.97, OFF_AXIS, None, [0.97, 1.03]),
        (1.03, OFF_AXIS, None, []),
    ],
)
def test_the_caveat_gives_both_indices(index, centre, convention, readings):
    data = api.from_images(**holograms(index, centre), time_convention=convention)
    result = api.invert({"grid": {"shape": [14] * 3, "spacing": 0.4 * WAVE}}, data)
    told = "".join(caveat.message for caveat in result.caveats if caveat.code == "sideband")
    indices = [float(number) / 1.33 for number in re.findall(r"\d\.\d+", told)]
    assert result.exit_code == 0 and indices == pytest.approx(readings, abs=0.005)
    assert ("--time-convention plus" in told) == bool(readings)
    shown = np.sqrt(1 + 4 * np.pi * result.chi.real.flat[np.abs(result.chi).argmax()])
    assert shown == pytest.approx([*readings, index][0], abs=0.01)
