"""A difference compares one body with itself as no change, however each scan was made."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import solve
from exact_results import CORE, exact, scene

from dctmc_cli import api
from dctmc_cli.errors import InputError

LIQUID = {"infinite": 6, "step": 14, "time": 40e-12, "conductivity": 0.2}
#: With water's relaxation time, so that the maps can hold it exactly.
TISSUE = {"infinite": 4, "step": 20, "time": 10e-12, "conductivity": 0.4}
LOW, HIGH = [0.8e9, 1.1e9, 1.4e9], [0.8e9, 1.5e9, 2.2e9]


def microwaves(hertz, body=TISSUE, liquid=LIQUID, **more):
    return scene({"frequency": hertz, "permittivity": liquid}, {"permittivity": body}, **more)


def materials(hertz, body=TISSUE, liquid=LIQUID):
    result = exact(microwaves(hertz, body, liquid))
    data, band = result.data, np.array([0.5e9, 1e9, 2e9, 4e9])
    own = api.load_config(microwaves(hertz, body, body)).medium.material
    chi = (own.at(band) / data.permittivity.at(band) - 1) / (4 * np.pi)
    maps = data.dispersion.maps_for(band, chi[:, None])[:, :, None] * result.active
    return replace(result, maps=maps)


def change(first, second, quantity):
    return api.measure(api.difference(first, second), CORE, quantity)


@pytest.mark.parametrize("bands", [(LOW, HIGH), (HIGH, LOW)])
def test_dispersive_tissue_is_compared_at_the_highest_frequency_of_both(tmp_path, bands):
    saltier = LIQUID | {"conductivity": 0.23}
    first = materials(bands[0])
    second = materials(bands[1], TISSUE | {"conductivity": 0.5}, saltier)
    api.write_result(path := tmp_path / "change.h5", api.difference(first, second))
    for quantity, value in (("conductivity", 0.1), ("dielectric-constant", 0)):
        found = api.measure(path, CORE, quantity)
        assert found["mean"] == pytest.approx(value, abs=1e-3)
        assert found["frequency"] == pytest.approx(1.4e9)
    assert api.read_result(path).to_xarray("conductivity").conductivity[0, 0] == pytest.approx(0.03)
    with pytest.raises(InputError, match=r"a difference at 1\.4e\+09 Hz alone"):
        api.measure(path, CORE, at=1e9)
    found = change(first.at(1e9), second, "conductivity")
    assert (found["mean"], found["frequency"]) == pytest.approx((0.1, 1e9), abs=1e-3)


def test_images_with_no_frequency_in_common_are_refused():
    with pytest.raises(InputError, match="share no frequency"):
        api.difference(materials(LOW), materials([2e9, 3e9]))
    with pytest.raises(InputError, match=r"2\.2e\+09 Hz alone"):
        api.difference(exact(microwaves(LOW)), exact(microwaves(HIGH)))
    with pytest.raises(InputError, match="different frequencies"):
        api.difference(materials(LOW).at(1e9), materials(HIGH).at(1.2e9))
    with pytest.raises(InputError, match="different backgrounds"):
        api.difference(materials(LOW), materials(LOW, liquid=LIQUID | {"conductivity": 1}))


@pytest.mark.parametrize(("law", "amount"), [("conductivity", 0.1), ("q", 8)])
def test_a_law_of_absorption_carries_an_image_to_the_other_frequency(law, amount):
    def scan(hertz, speed):
        medium = {"frequency": hertz, "wave_speed": speed, law: amount}
        return exact(
            scene(medium, {"wave_speed": 8e7, law: 3 * amount}, solver={"absorption": law})
        )

    first, second = scan(HIGH, 1e8), scan(LOW, 1.02e8)
    for quantity in ("wave-speed", law):
        size = api.measure(first, CORE, quantity)["mean"]
        assert abs(change(first, second, quantity)["mean"]) < 1e-9 * size


@pytest.mark.parametrize("bands", [(4.8e4, 5e4), (5e4, 3e4), ([2e4, 3e4], [4e4, 5e4])])
@pytest.mark.parametrize(
    ("law", "amount", "more"),
    [("q", 50, {}), ("conductivity", 3e3, {}), ("db_per_cm_mhz", 1, {"absorption_exponent": 1.5})],
)
def test_a_stated_law_carries_an_image_beyond_its_band(bands, law, amount, more):
    def scan(hertz):
        medium = {"frequency": hertz, "wave_speed": 1500, law: amount} | more
        solver = {"absorption": law} if np.ndim(hertz) else {}
        return exact(scene(medium, {"wave_speed": 1560, law: 2 * amount}, solver=solver))

    first, second = map(scan, bands)
    assert np.abs(api.difference(first, second).chi).max() < 1e-3 * np.abs(first.chi.imag).max()


def test_an_image_that_absorbs_by_no_stated_law_stays_in_its_band():
    def scans(**solver):
        media = ({"frequency": hertz, "wave_speed": 1500} for hertz in (3e4, 5e4))
        return (exact(scene(own, {"wave_speed": 1560, "q": 50}, solver=solver)) for own in media)

    with pytest.raises(InputError, match=r"states no law .* solver\.absorption"):
        api.difference(*scans())
    assert np.abs(api.difference(*scans(absorption="q")).chi).max() < 1e-12


def test_the_true_change_is_in_one_background_too():
    first, second = (
        exact(scene({"frequency": hertz, "wave_speed": water}, {"wave_speed": 1560}))
        for hertz, water in ((5e4, 1500), (8e4, 1480))
    )
    found = api.difference(first, second).to_xarray("wave-speed")
    for image in found.wave_speed, found.true_wave_speed:
        assert (image[4, 4], image[0, 0]) == pytest.approx((0, -20), abs=1e-6)


@pytest.mark.parametrize(
    ("spacing", "center"), [(4, (512_345, 6_789_012)), (4, (0, 0)), (4e-10, (0, 0))]
)
def test_rings_of_two_sizes_are_two_acquisitions_wherever_they_lie(spacing, center):
    first, second = (
        exact(scene({"wavenumber": 0.5 / spacing}, {"value": value}, size, center, spacing))
        for value, size in ((0.01, 10 * spacing), (0.012, 12.5 * spacing))
    )
    found = api.difference(first, second)
    assert "errors add" in found.reason
    np.testing.assert_allclose(found.uncertainty, np.sqrt(2) * 1e-4)


def test_a_repeat_is_one_acquisition_unless_other_pairs_were_measured():
    first, second = (
        exact(scene({"wavenumber": 0.125}, {"value": 0.01}, size, (512_345, 6_789_012), 4))
        for size in (40, 40.1)
    )
    assert "has cancelled" in api.difference(first, second).reason
    half = second.data.scattered.copy()
    half[:, :, :6] = np.nan
    data = replace(second.data, measurements=replace(second.data.measurements, scattered=half))
    assert "errors add" in api.difference(first, replace(second, data=data)).reason


@pytest.mark.slow
def test_two_inversions_of_one_body_over_different_bands_agree():
    first, second = (
        solve(microwaves(band, spacing=0.004, radius=0.04, noise={"level": 0.003, "seed": seed}))
        for seed, band in enumerate((LOW, HIGH))
    )
    found = change(first, second, "conductivity")
    assert abs(found["mean"]) < min(3 * found["sigma"], 0.02)
    later = solve(microwaves(HIGH, TISSUE | {"conductivity": 0.5}, spacing=0.004, radius=0.04))
    repeat = api.difference(second.at(1e9), later.at(1e9))
    assert "has cancelled" in repeat.reason
    assert api.measure(repeat, CORE, "conductivity")["mean"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
def test_two_scans_with_one_camera_are_subtracted():
    config = {
        "medium": {"wavelength": 1.33, "index": 1.33},
        "grid": {"shape": [12, 12], "spacing": 0.4},
        "target": {"contrast": 0.002, "shapes": [{"kind": "gaussian", "width": 1, "value": 1}]},
        "detectors": {"kind": "camera", "shape": [24], "pixel_size": 0.4, "views": 8},
        "noise": {"level": 0.01},
    }
    first = api.appraise(config, data := api.simulate(config), data.truth.chi.real)
    change = api.difference(first, replace(first, chi=1.1 * first.chi))
    assert change.chi == pytest.approx(0.1 * first.chi) and "has cancelled" in change.reason
    with pytest.raises(api.InputError, match="is 3D but the data are 2D"):
        api.invert({"grid": {"shape": [4, 4, 4], "spacing": 0.4}}, data)
