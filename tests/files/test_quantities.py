"""Each quantity against the body's own wavenumber, written out from the laws of absorption."""

from dataclasses import replace

import numpy as np
import pytest
from exact_results import CORE, exact, scene

from dctmc_cli import api
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.instrument.corrections import Calibration
from dctmc_cli.runner.setup.posing import pose

HERTZ, LIGHT, MU = 1e9, 299792458, 4e-7 * np.pi
OMEGA = 2 * np.pi * HERTZ
LAWS = {
    "conductivity": (0.2, lambda c, sigma: np.sqrt((OMEGA / c) ** 2 + 1j * OMEGA * MU * sigma)),
    "q": (3, lambda c, q: OMEGA / c * (1 + 0.5j / q)),
    "db_per_cm_mhz": (1e-3, lambda c, db: OMEGA / c + 1j * db * 1e5 * np.log(10) / 20),
}


def quantities(k):
    return {
        "wave-speed": OMEGA / k.real,
        "conductivity": (k**2).imag / (OMEGA * MU),
        "q": k.real / (2 * k.imag),
        "db-per-cm-mhz": k.imag * 20 / np.log(10) / 1e5,
        "dielectric-constant": ((k * LIGHT / OMEGA) ** 2).real,
    }


@pytest.mark.parametrize("law", LAWS)
def test_every_quantity_is_right_in_a_background_of_any_law(law):
    amount, wavenumber = LAWS[law]
    medium = {"frequency": [HERTZ / 2, HERTZ], "wave_speed": 1e8, law: amount}
    result = exact(scene(medium, {"wave_speed": 8e7, law: 2.5 * amount}))
    inside, outside = wavenumber(8e7, 2.5 * amount), wavenumber(1e8, amount)
    # A step of one standard deviation in Re χ, and one in Im χ.
    steps = [quantities(np.sqrt(inside**2 + 4e-4 * np.pi * step * outside**2)) for step in (1, 1j)]
    for name, value in quantities(inside).items():
        image = result.image_as(quantity := result.quantity(name))
        assert image[4, 4] == pytest.approx(value, rel=1e-9)
        assert image[0, 0] == pytest.approx(quantities(outside)[name], rel=1e-9)
        sigma = np.hypot(*(moved[name] - value for moved in steps))
        assert result.uncertainty_as(quantity)[4, 4] == pytest.approx(sigma, rel=0.02)


def imported(**flags):
    points = np.array([[0, 0.1], [0.1, 0], [-0.1, 0]])
    arrays = {"scattered": np.full((1, 3, 3), 1 + 1j), "sources": points, "detectors": 2 * points}
    return api.from_arrays(**arrays, frequencies=[HERTZ], wave_speed=1e8, **flags)


def test_an_import_states_its_background_too():
    k, empty = LAWS["conductivity"][1](1e8, 0.2), np.zeros(1)
    for name, value in quantities(k).items():
        assert Quantity.of(name, imported(conductivity=0.2))(empty) == pytest.approx(value)
    data = imported(db_per_cm_mhz=1e-5, absorption_exponent=1.5)
    assert Quantity.of("db-per-cm-mhz", data, config={"grid": {}})(empty) == pytest.approx(1e-5)


def test_a_fitted_wave_speed_changes_the_permittivity_and_not_the_frequency():
    liquid = {"infinite": 6, "step": 14, "time": 40e-12, "conductivity": 0.2}
    result = exact(scene({"frequency": HERTZ, "permittivity": liquid}, {"permittivity": 9}))
    data = result.data.measurements
    gains = np.ones((1, 13)), np.ones((1, 12))
    slower = replace(result, calibration=Calibration(*gains, data.survey, 1.02 * data.wavenumbers))
    found = api.measure(slower, CORE)
    assert found["frequency"] == pytest.approx(HERTZ) and found["mean"] == pytest.approx(
        9 * 1.02**2
    )


def test_the_frequency_is_the_stated_one_in_a_conductor():
    assert imported(conductivity=0.2).hertz == pytest.approx([HERTZ])


@pytest.mark.parametrize(
    ("medium", "quantity"),
    [
        ({"wave_speed": 1e8, "conductivity": 0.2}, "wave-speed"),
        ({"permittivity": {"infinite": 20, "conductivity": 0.2}}, "permittivity"),
        ({"permittivity": {"infinite": 20, "conductivity": 0.2}}, "refractive-index"),
    ],
)
def test_an_export_starts_a_run_with_the_same_image(cli, medium, quantity):
    config = scene(medium | {"frequency": HERTZ}, {"value": 0.02}, solver={"constraint": "none"})
    api.write_result("r.h5", result := exact(config))
    cli(f"export r.h5 -o start.npz --quantity {quantity}")
    posed = pose(api.load_config(config | {"initial": {"path": "start.npz"}}), result.data)
    np.testing.assert_allclose(posed.initial, result.chi.ravel(), atol=1e-12)


def test_a_reflectivity_of_zero_has_an_error_bar():
    result = exact(scene({"wavenumber": 100}, {"value": -0.01}))
    np.testing.assert_allclose(result.uncertainty_as(result.quantity("reflectivity")), 1e-4)
