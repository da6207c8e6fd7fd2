"""Stacks of images in each format, and what is refused or warned of."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from holograms import turning
from scipy.io import savemat

from dctmc_cli import api

ANGLES = 2 * np.pi * np.arange(12) / 12
FIELD = turning(2, 1.06, np.array([0.8, 0.3, 0]), ANGLES, 24, 0.3)[:, 2:-2]
PHASE, SIZE = np.angle(FIELD).astype("f4"), np.abs(FIELD).astype("f4")
OPTICS = "--wavelength 665e-9 --medium-index 1.33 --pixel-size 150e-9"
NPZ = f"scan.npz --images field --angles angles {OPTICS}"


@pytest.fixture(autouse=True)
def scans(cli):
    arrays = {"field": FIELD, "angles": ANGLES, "degrees": np.degrees(ANGLES)}
    np.savez("scan.npz", **arrays, few=ANGLES[1:], coarse=np.degrees(PHASE))
    savemat("scan.mat", arrays)
    np.savetxt("angles.txt", ANGLES, header="angle")
    tifffile.imwrite("phase.tif", PHASE)
    tifffile.imwrite("size.tif", SIZE, imagej=True)
    Path("cut.tif").write_bytes(Path("phase.tif").read_bytes()[:9000])
    Path("folder").mkdir()
    with h5py.File("series.h5", "w") as series:
        for view, (phase, size) in enumerate(zip(PHASE, SIZE, strict=True)):
            tifffile.imwrite(f"folder/view{view}.tif", phase)
            own = series.create_group(f"qpi_{view}")
            own.attrs.update({"wavelength": 665e-9, "pixel size": 150e-9, "medium index": 1.33})
            own["phase/raw"], own["phase/bg_data/fit"] = phase + 0.5, 0.5 + 0 * phase
            own["amplitude/raw"], own["amplitude/bg_data/data"] = 2 * size, 2 + 0 * size


@pytest.mark.parametrize(
    "line",
    [
        f"scan.mat --images field --angles degrees --angle-unit deg {OPTICS}",
        f"--phase phase.tif --amplitude size.tif --angles angles.txt {OPTICS}",
        f"folder --phase folder --amplitude size.tif --angles angles.txt {OPTICS}",
        "series.h5 --angles angles.txt",
        "scan.npz --images field --angles angles --length-unit um --wavelength 0.665 "
        "--medium-index 1.33 --pixel-size 0.15",
    ],
)
def test_each_format_gives_the_same_data(cli, line):
    cli(f"import {NPZ} -o first.h5")
    cli(f"import {line} -o second.h5")
    first, second = (api.read_data(f"{name}.h5").measurements for name in ("first", "second"))
    np.testing.assert_allclose(second.scattered[0].T, FIELD.reshape(12, -1) - 1, atol=1e-6)
    np.testing.assert_allclose(second.survey.rotations, first.survey.rotations, atol=1e-12)
    np.testing.assert_allclose(second.survey.detectors, first.survey.detectors, rtol=1e-9)
    assert second.wavenumbers[0] == pytest.approx(2 * np.pi / 500e-9)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        (NPZ.replace(" angles", " few"), 2, "has 11 entries, but there are 12 images"),
        (NPZ.replace(" angles", " degrees"), 2, "as if in degrees"),
        (f"scan.npz --phase coarse --angles angles {OPTICS}", 2, "seems to be in degrees"),
        (f"cut.tif --phase cut.tif --angles angles.txt {OPTICS}", 2, "corrupt or truncated"),
        (NPZ + " --pixel-size 400e-9 --aperture 1.2", 0, "too coarse for the aperture"),
        (NPZ + " --pixel-size 0.15", 2, "in the unit of --wavelength"),
        ("scan.npz --images field --angles angles", 2, "add --wavelength and --pixel-size"),
        (f"scan.npz --images field {OPTICS}", 2, "add --angles or --illumination"),
        ("series.h5 --angles angles.txt --medium-index 1.4", 2, "the file says 1.33"),
    ],
)
def test_a_fault_is_named(cli, line, code, message):
    assert message in cli(f"import {line} -o data.h5", code=code).stderr


def test_info_suggests_the_import(cli):
    assert "--images field --angles angles" in cli.json("info scan.npz")["import"]
