"""The habits and mistakes of real microscopes, on series holograms."""

import signal

import numpy as np
import pytest
from holograms import K, ball, turning
from killing import kill

from dctmc_cli import api

WAVE, PITCH = 0.5e-6, 0.3
OPTICS = {"wavelength": 1.33 * WAVE, "medium_index": 1.33, "pixel_size": PITCH * WAVE}
OPTICS["aperture"] = 1.197
ANGLES = np.arange(24) * np.pi * (3 - np.sqrt(5)) % (2 * np.pi)
BALL = 2.2, 1.05, np.array([0.9, 0.5, -0.6])
RANDOM = np.random.default_rng(0)
NOISE = 0.01 * (RANDOM.normal(size=(24, 40, 40, 2)) @ [1, 1j])
TURNING = turning(*BALL, ANGLES, 40, PITCH) + NOISE
SINES = 0.65 * np.sqrt(np.linspace(0.02, 1, 24))
LIGHTS = np.c_[SINES * np.cos(ANGLES), SINES * np.sin(ANGLES), np.sqrt(1 - SINES**2)]
TILTED = turning(*BALL, 0 * ANGLES, 40, PITCH, lights=LIGHTS) + NOISE
DARK_BALL = BALL[0], BALL[1] + 0.015j, BALL[2]
ABSORBING = turning(*DARK_BALL, ANGLES, 40, PITCH) + NOISE
GRID = {"grid": {"shape": [22] * 3, "spacing": 0.4 * WAVE}}


def invert(body=BALL, settings=(), **arrays):
    """The result, and its error."""
    geometry = {} if arrays.keys() & {"illumination", "angles"} else {"angles": ANGLES}
    data = api.from_images(**arrays, **geometry, **OPTICS)
    result = api.invert(api.load_config(GRID, settings), data)
    truth = ball([22] * 3, 0.4, *body)
    found = np.sqrt(1 + 4 * np.pi * result.chi) - 1
    return result, np.linalg.norm(found - truth) / np.linalg.norm(truth)


def messages(result):
    return " ".join(caveat.message for caveat in result.caveats)


def filtered(field, exponent, lights=((0, 0, 1),) * 24):
    """Each view's plane waves times exp(exponent(view, their direction cosines))."""
    x, y = np.meshgrid(*[np.fft.fftfreq(80, PITCH)] * 2)
    gains = [
        np.exp(exponent(n, x + d[0], y + d[1]) - exponent(n, *d[:2])) for n, d in enumerate(lights)
    ]
    return 1 + np.fft.ifft2(np.fft.fft2(field - 1, (80, 80)) * gains)[:, :40, :40]


@pytest.fixture(scope="module")
def control():
    result, error = invert(images=TURNING)
    assert result.exit_code == 0 and not result.caveats and not result.alignment.blocks
    return result, error


def test_bad_pixels_and_unlit_views_are_left_out_by_name(control):
    field, chance = TURNING.copy(), np.random.default_rng(1).random((40, 40))
    field[:, chance < 0.04], field[:, chance > 0.99], field[:, 7, 9] = np.nan, 0, 3
    field[5:7] = NOISE[5:7]
    result, error = invert(images=field)
    assert result.exit_code == 0 and error < 1.3 * control[1]
    assert result.noise_level == pytest.approx(control[0].noise_level, rel=0.1)
    for words in ("views 5, 6 (counting from 0): no light", "dead pixels", "1 hot", "NaN pixels"):
        assert words in messages(result)


@pytest.mark.slow
def test_a_sample_that_moves_under_a_curved_background_is_followed(control, cli):
    shifts = 0.4 * np.random.default_rng(2).normal(size=(24, 2))
    # Shifts that a displaced sample or axis would give cannot be found, so they are taken out.
    swings = np.c_[np.cos(ANGLES), np.sin(ANGLES), np.ones(24)]
    shifts[:, 0] -= swings @ np.linalg.lstsq(swings, shifts[:, 0])[0]
    shifts[:, 1] -= shifts[:, 1].mean()
    field = filtered(TURNING, lambda n, x, y: -1j * K * (shifts[n, 0] * x + shifts[n, 1] * y))
    x, y = np.meshgrid(*[np.linspace(-1, 1, 40)] * 2)
    result, error = invert(images=field * np.exp(0.3j * (x**2 + y**2 - x * y)))
    assert result.exit_code == 0 and error < 1.3 * control[1]
    assert {"curvature", "shifts"} <= set(result.alignment.blocks)
    np.testing.assert_allclose(result.alignment.shifts / WAVE, shifts, atol=0.06)
    api.write_result("result.h5", result)
    assert api.read_result("result.h5").alignment.facts() == result.alignment.facts()
    cli("plot calibration result.h5 -o fit.png")


def test_the_aberrations_of_the_lens_are_fitted_and_the_sample_stays_in_place():
    clean, control = invert(images=TILTED, illumination=LIGHTS)
    assert not clean.alignment.blocks

    def pupil(view, x, y):
        return 1j * (4 * np.minimum(x**2 + y**2, 0.81) ** 2 + 2 * x * y)

    result, error = invert(images=filtered(TILTED, pupil, LIGHTS), illumination=LIGHTS)
    assert result.exit_code == 0 and error < 1.3 * control
    x, y = np.ix_(*[np.linspace(-0.9, 0.9, 101)] * 2)
    missed = (result.alignment.pupil() - pupil(0, x, y)).imag[x**2 + y**2 < 0.5]
    assert np.std(missed) < 0.1


def test_the_directions_of_the_light_are_fitted():
    stated, errors = LIGHTS.copy(), 0.05 * np.random.default_rng(3).normal(size=(24, 2))
    stated[:, :2] += errors - errors.mean(axis=0)
    stated[:, 2] = np.sqrt(1 - np.sum(stated[:, :2] ** 2, axis=1))
    result, error = invert(images=TILTED, illumination=stated)
    assert result.exit_code == 0 and error < 0.15
    missed = result.alignment.illumination - LIGHTS
    assert np.linalg.norm(missed) < 0.4 * np.linalg.norm(stated - LIGHTS)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"images": TURNING.conj()}, "other sideband"),
        ({"images": ABSORBING, "settings": ["solver.constraint=transparent"]}, "seems to absorb"),
        pytest.param(
            {"images": TILTED, "illumination": LIGHTS * (-1, -1, 1)},
            "not the lamp's place",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"images": TILTED[:, ::-1], "illumination": LIGHTS},
            "rows seem to run against y",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_mistake_is_named(arrays, words):
    result, _ = invert(**arrays)
    assert result.exit_code == 3 and words in result.reason


def test_the_data_decide_whether_the_sample_absorbs(control):
    assert control[0].config["solver"]["constraint"] == "transparent"
    assert not control[0].chi.imag.any()
    result, error = invert(DARK_BALL, images=ABSORBING)
    assert result.exit_code == 0 and error < 1.3 * control[1]
    assert result.config["solver"]["constraint"] == "passive"
    assert result.absorption_uncertainty is not None
    assert "absorption" not in [own["feature"] for own in result.plan["off"]]
    assert "constraint" not in api.load_config(api.load_config(GRID)).solver.model_fields_set
    again = api.appraise(GRID, result.data, result.chi)
    assert again.exit_code == 0 and again.misfit == pytest.approx(result.misfit, rel=0.05)


@pytest.mark.slow
def test_a_run_that_has_found_absorption_resumes_with_it(cli):
    angles, body = np.arange(20) * np.pi / 10, (2.2, 1.05 + 0.02j, np.array([0.9, -0.6]))
    lines = turning(*body, angles, 40, PITCH) + NOISE[:20, 0]
    api.write_data("d.h5", api.from_images(images=lines, angles=angles, **OPTICS))
    cli("init grid.yaml --data d.h5")
    cli("invert grid.yaml --data d.h5 -o whole.h5")
    whole, line = api.read_result("whole.h5"), "invert grid.yaml --data d.h5 -o r.h5 --resume"
    for iteration in (5, len(whole.history["stage"]) - 2):
        kill(f"{line} --checkpoint-every 0", iteration, signal.SIGKILL)
    cli(line)
    assert whole.chi.imag.max() > 0.002
    np.testing.assert_allclose(api.read_result("r.h5").chi, whole.chi, atol=1e-5)


@pytest.mark.slow
def test_a_thick_sample_is_not_blamed_on_its_angles():
    body = 2.6, 1.14, np.array([0.5, 0.3, -0.4])
    result, error = invert(body, images=turning(*body, ANGLES, 40, PITCH) + NOISE)
    assert result.exit_code == 0 and error < 0.2


def test_a_sample_that_leaves_the_image_gets_a_caveat():
    result, _ = invert(images=TURNING[:, 14:26])
    assert result.exit_code == 0 and "leaves the camera's image (at low y, high y)" in messages(
        result
    )


def test_two_views_give_no_image_to_trust():
    result, _ = invert(images=TURNING[:2], angles=ANGLES[:2])
    assert result.exit_code == 3 or result.caveats


def test_init_finds_a_sample_that_is_out_of_focus(cli):
    field = turning(1.2, 1.04, np.array([0, 0, -5]), 0 * ANGLES, 64, PITCH, lights=LIGHTS)
    np.savez("scan.npz", field=field, lights=LIGHTS)
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in OPTICS.items())
    cli(f"import scan.npz --images field --illumination lights {flags} -o data.h5")
    cli("init grid.yaml --data data.h5")
    assert api.load_config("grid.yaml").grid.center[2] == pytest.approx(-5 * WAVE, abs=WAVE)


@pytest.mark.slow
def test_a_spherical_aberration_alone_is_fitted():
    """Most of it only moves the sample along the light."""
    control = invert(images=TILTED, illumination=LIGHTS)[1]
    images = filtered(TILTED, lambda n, x, y: 2j * np.minimum(x**2 + y**2, 0.81) ** 2, LIGHTS)
    result, error = invert(images=images, illumination=LIGHTS)
    assert "aberrations" in result.alignment.blocks and error < 1.4 * control


@pytest.mark.slow
def test_a_spherical_aberration_is_found_in_intensities():
    """Left out, it moves the sample by a wavelength, for an error of 72%."""
    sines = 0.88 * np.where(np.arange(24) % 2, 1, SINES / SINES.max())
    lights = np.c_[sines * np.cos(ANGLES), sines * np.sin(ANGLES), np.sqrt(1 - sines**2)]
    field = turning(*BALL, 0 * ANGLES, 40, PITCH, lights=lights)
    field = filtered(field, lambda n, x, y: 4j * np.minimum(x**2 + y**2, 0.81) ** 2, lights)
    result, error = invert(intensity=np.abs(field + NOISE) ** 2, illumination=lights)
    assert result.exit_code == 0 and "aberrations" in result.alignment.blocks and error < 0.25
