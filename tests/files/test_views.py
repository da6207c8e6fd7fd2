"""The tables of a microscope's angles and directions, through `dctmc import`."""

from pathlib import Path

import numpy as np
import pytest

from dctmc_cli import api

IMPORT = "import scan.npz --images field --wavelength 1 --medium-index 1.3 --pixel-size 0.3"
#: So narrow a span is no hint that the angles are in degrees.
DEGREES = np.array([0, 1.5, 3, 4.5])
SINES = np.array([0, 0.1, 0.2, -0.1])
LIGHT = np.c_[SINES, 0 * SINES, np.sqrt(1 - SINES**2)]


@pytest.fixture(autouse=True)
def scan(cli):
    field = np.exp(0.01j * np.random.default_rng(0).normal(size=(4, 16)))
    np.savez("scan.npz", field=field, angles=np.radians(DEGREES), light=LIGHT)
    Path("angles.csv").write_text("view;angle (deg)\n3;3\n1;0\n4;4,5\n2;1,5\n")


@pytest.mark.parametrize("flags", ["", "--angle-unit deg", "--decimal comma"])
def test_tables_give_the_views_that_variables_do(cli, flags):
    rows = np.c_[LIGHT[:, 2], np.arange(4), LIGHT[:, 0]][::-1]
    np.savetxt("light.txt", rows, header="kz view kx")
    said = cli(f"{IMPORT} --angles angles.csv --illumination light.txt {flags} -o a.h5").stderr
    cli(f"{IMPORT} --angles angles --illumination light -o b.h5")
    found, expected = (api.read_data(name).measurements.survey for name in ("a.h5", "b.h5"))
    assert np.allclose(found.rotations, expected.rotations) and "--angle-unit" not in said
    assert np.allclose(found.illumination, expected.illumination)


def test_a_unit_that_conflicts_with_the_flag_is_refused(cli):
    said = cli(f"{IMPORT} --angles angles.csv --angle-unit rad -o a.h5", code=2).stderr
    assert "angles.csv: the file says deg, but --angle-unit says rad" in said
