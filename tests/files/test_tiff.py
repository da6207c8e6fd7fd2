"""TIFF files as microscopes and Fiji write them, and ours as others read them."""

import numpy as np
import pytest
import tifffile
from conftest import disc

from dctmc_cli import api
from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.stacks import open_tiffs, read_tiffs

STACK = np.random.default_rng(0).random((6, 16, 20), "f4")


def test_separate_series_and_planar_colours_are_no_views(tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        file.write(STACK)
        file.write(2 * STACK)
    with pytest.raises(InputError, match="2 separate series"):
        read_tiffs(tmp_path / "two.ome.tif")
    assert open_tiffs(tmp_path / "two.ome.tif", any_axes=True).shape == (2, 6, 16, 20)
    tifffile.imwrite(tmp_path / "rgb.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    with pytest.raises(InputError, match="colours"):
        read_tiffs(tmp_path / "rgb.tif")


@pytest.mark.parametrize("first", [True, False])
def test_a_thumbnail_is_left_out(tmp_path, first):
    parts = [(np.zeros((4, 5, 3), "u1"), {"subfiletype": int(first)}), (STACK, {})]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for values, flags in parts[:: 1 if first else -1]:
            file.write(values, **flags)
    assert np.array_equal(read_tiffs(tmp_path / "a.tif"), STACK)


def test_views_that_are_named_by_their_angles(tmp_path):
    for angle, view in zip((-10, -2.5, -0.25, 0, 0.125, 5), STACK, strict=True):
        tifffile.imwrite(tmp_path / f"view_{angle}.tif", view)
    assert np.array_equal(read_tiffs(tmp_path), STACK)


def test_an_ome_tiff_holds_its_origin(cli):
    config = disc(grid={"shape": [10, 9], "spacing": 1, "center": [0.5, -1], "unit": "mm"})
    api.write_result("r.h5", api.invert(config, api.simulate(config)))
    cli("export r.h5 -o r.ome.tif")
    plane = tifffile.xml2dict(tifffile.tiffcomment("r.ome.tif"))["OME"]["Image"]["Pixels"]["Plane"]
    assert [plane[f"Position{key}"] for key in ("X", "Y", "XUnit")] == [-4, -5, "mm"]
