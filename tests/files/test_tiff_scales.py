"""The units, calibration functions and pixel sizes that ImageJ and OME state in a TIFF file."""

from math import e, log, pi

import numpy as np
import pytest
import tifffile

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.stacks import open_tiffs
from dctmc_cli.importing.images import import_images
from dctmc_cli.importing.raw import ImportOptions

OPTICS = {"wavelength": 500e-9, "medium_index": 1.33, "pixel_size": 100e-9}


def saved(path, peak, dtype="u2", rest=0, resolution=None, **stated):
    """One image, with that `peak` at its middle."""
    image = np.full((9, 9), rest, dtype)
    image[4, 4] = peak
    tifffile.imwrite(path, image, imagej=True, resolution=resolution, metadata=stated)
    return path


def function(number, *coefficients):
    return {"cf": number} | {f"c{n}": value for n, value in enumerate(coefficients)}


def middle(path, role, **flags):
    """total/incident at the middle of the first image."""
    options = ImportOptions({role: str(path)}, **OPTICS, **flags)
    return 1 + import_images(path, options).scattered[0, 40, 0]


@pytest.mark.parametrize(
    ("peak", "dtype", "stated", "radians"),
    [
        (20000, "u2", function(0, 0.0, 1e-3) | {"vunit": r"\u00B0"}, pi / 9),
        (20, "u1", function(0, 0.0, 1.0) | {"vunit": "deg"}, pi / 9),
        (20, "f4", {"vunit": "degrees"}, pi / 9),
        (20, "f4", {"vunit": "Phase [deg.]"}, pi / 9),
        (20000, "u2", function(0, 0.0, 1e-5) | {"vunit": "waves"}, 0.4 * pi),
        (0.2, "f4", {"vunit": r"\u03BB"}, 0.4 * pi),
        (300, "f4", {"vunit": "mrad"}, 0.3),
        (0.3, "f4", {"vunit": "Gray Value"}, 0.3),
        (0.3, "f4", function(0, 0.0, 5.0) | {"vunit": "rad"}, 0.3),
        (300, "i2", function(0, -32.768, 1e-3) | {"vunit": "rad"}, 0.3),
        (400, "u2", function(5, 1.0, 0.5) | {"vunit": r"\u00B0"}, pi / 9),
    ],
)
def test_a_phase_is_read_in_its_unit(tmp_path, peak, dtype, stated, radians):
    path = saved(tmp_path / "p.tif", peak, dtype, **stated)
    assert np.angle(middle(path, "phase")) == pytest.approx(radians, rel=1e-4)


def test_a_phase_in_another_unit_needs_its_scale(tmp_path):
    path = saved(tmp_path / "p.tif", 100, vunit="nm", **function(0, 0.0, 0.5))
    with pytest.raises(InputError, match=r"radians of 0\.5 nm with --phase-scale"):
        middle(path, "phase")
    assert np.angle(middle(path, "phase", phase_scale=pi / 500)) == pytest.approx(pi / 5)


def test_an_intensity_follows_its_power_law(tmp_path):
    path = saved(tmp_path / "i.tif", 7000, rest=10000, vunit="I", **function(5, 1e-8, 2.0))
    assert abs(middle(path, "intensity")) ** 2 == pytest.approx(0.49)


@pytest.mark.parametrize(
    ("stated", "value"),
    [
        (function(1, 1, 2, 3), 57),
        (function(2, 1, 2, 3, 4), 313),
        (function(3, 1, 2, 3, 4, 5), 1593),
        (function(4, 3, 0.25), 3 * e),
        (function(5, 3, 0.5), 6),
        (function(6, 3, 2), 3 * log(8)),
        (function(7, 10, 3, 2, 1), 2),
        (function(8, 1, 5, 2, 3), 45 / e),
        (function(9, 1, 5, 2), 1 + 5 * log(2)),
        (function(9, 1, 5, 4), np.nan),
        (function(10, 0, 2, 3, 5), 6),
        (function(11, 3, 0.25, 2), 3 / e + 2),
        (function(12, 1, 5, 2, 1), 1 + 4 / e**2),
        (function(13, 3, 0.25, 2), 5 - 3 / e),
        (function(0, -9, 2) | {"zeroclip": True}, 0),
        ({"cf": 20}, 4),
    ],
)
def test_each_function_of_imagej_at_level_four(tmp_path, stated, value):
    stack = open_tiffs(saved(tmp_path / "a.tif", 4, "u1", vunit="I", **stated))
    assert not stack.levels
    assert stack.whole()[0, 4, 4] == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"cf": 21, "vunit": "Uncalibrated OD"}, "calibration Uncalibrated OD"),
        (function(7, 10, 3, 2, 1) | {"vunit": "O.D."}, "so logarithms"),
        (function(7, 10, 3), "needs the numbers c0, c1, c2, c3"),
    ],
)
def test_a_calibration_that_gives_no_intensity_is_refused(tmp_path, stated, words):
    with pytest.raises(InputError, match=words):
        middle(saved(tmp_path / "a.tif", 4, "u1", **stated), "intensity")


def test_each_file_of_a_folder_has_its_own_calibration(tmp_path):
    for view in (1, 2):
        saved(tmp_path / f"{view}.tif", 100, vunit="rad", **function(0, 0.0, view / 1000))
    np.testing.assert_allclose(open_tiffs(tmp_path).whole()[:, 4, 4], [0.1, 0.2], 1e-6)
    saved(tmp_path / "3.tif", 20, "f4", vunit="deg")
    with pytest.raises(InputError, match="in deg and in rad"):
        open_tiffs(tmp_path)


@pytest.mark.parametrize(
    ("resolution", "stated"),
    [
        ((8, 8), {"unit": r"\u00B5m"}),
        ((8, 8), {"unit": "microns"}),
        ((1 / 125, 1 / 125), {"unit": "nanometer"}),
        ((1 / 1250, 1 / 1250), {"unit": r"\u00C5"}),
        ((8, 1 / 125), {"unit": "um", "yunit": "nm"}),
    ],
)
def test_imagej_states_the_pixel_in_any_unit(tmp_path, resolution, stated):
    stack = open_tiffs(saved(tmp_path / "a.tif", 1, resolution=resolution, **stated))
    assert stack.pixel == pytest.approx((125e-9, 125e-9))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("stated", "pixel"),
    [({"PhysicalSizeX": 0.139, "PhysicalSizeY": 0.139}, (139e-9, 139e-9)), ({}, None)],
)
def test_an_ome_thumbnail_lends_neither_its_pixel_nor_its_unit(tmp_path, order, stated, pixel):
    small = {"PhysicalSizeX": 556, "PhysicalSizeY": 556}
    small |= {"PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm"}
    parts = [
        (np.zeros((4, 5), "f4"), small),
        (np.zeros((6, 16, 20), "f4"), stated | {"axes": "TYX"}),
    ]
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for values, metadata in parts[::order]:
            file.write(values, metadata=metadata)
    assert open_tiffs(tmp_path / "a.ome.tif").pixel == pytest.approx(pixel)
