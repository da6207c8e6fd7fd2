"""A camera's own frames: holograms, counts, grey levels, any order of axes, and stated scales."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from holograms import turning

from dctmc_cli import api

ANGLES, BODY = 2 * np.pi * np.arange(6) / 6, (1.6, 1.06, np.array([0.8, 0.3, 0]))
FIELD = turning(*BODY, ANGLES, 24, 0.3)[:, 2:-2]
PHASE = np.angle(FIELD).astype("f4")
LIGHT = "--wavelength 665e-9 --medium-index 1.33"
OPTICS = f"--angles angles.txt {LIGHT} --pixel-size 150e-9"
KEYS = {"angles": ANGLES, "wavelength": 665e-9, "medium_index": 1.33}


@pytest.fixture(autouse=True)
def angles(cli):
    np.savetxt("angles.txt", ANGLES)


def totals(data):
    measured = data.measurements
    return 1 + measured.scattered[0].T.reshape(-1, *measured.survey.camera.shape[::-1])


def imported(cli, line):
    stderr = cli(f"import {line} -o data.h5 --force").stderr
    return api.read_data("data.h5"), stderr


@pytest.mark.parametrize("carrier", [(0.27, 0.24), (-0.3, 0.13), (0.0, -0.31)])
def test_holograms_give_the_field_whichever_way_the_fringes_run(carrier):
    fine, random = turning(*BODY, ANGLES, 120, 0.075), np.random.default_rng(0)
    y, x = np.indices((120, 120)) - 59.5
    light = np.exp((0.5j - 0.15) * (x**2 + y**2) / 60**2)
    beam = np.exp(2j * np.pi * (carrier[0] * x + carrier[1] * y))
    drift, dark = np.exp(1j * random.uniform(-3, 3, (6, 1, 1))), random.normal(100, 20, x.shape)
    frames, empty = (dark + 900 * np.abs(light * u + beam) ** 2 for u in (drift * fine, 1))
    frames[2, 40, 70], frames[3, 50, 60] = np.nan, 60_000
    data = api.from_images(
        holograms=frames, reference=empty, dark=dark, pixel_size=37.5e-9, aperture=1.197, **KEYS
    )
    camera = data.measurements.survey.camera
    true = turning(*BODY, ANGLES, camera.shape[0], camera.pitch / 0.5e-6)
    assert camera.pitch > 100e-9
    assert np.linalg.norm(totals(data) - true) < 0.06 * np.linalg.norm(true - 1)


def test_counts_are_corrected_by_a_dark_frame_and_an_empty_one(cli):
    random = np.random.default_rng(0)
    light, dark = random.uniform(9000, 20000, (20, 24)), random.uniform(400, 600, (20, 24))
    light[3, 4] = 0
    for name, counts in (
        ("i", dark + light * np.abs(FIELD) ** 2),
        ("e", dark + light),
        ("d", dark),
    ):
        tifffile.imwrite(f"{name}.tif", np.round(counts).astype("u2"))
    found = totals(imported(cli, f"--intensity i.tif --reference e.tif --dark d.tif {OPTICS}")[0])
    np.testing.assert_allclose(found, np.where(light > 0, np.abs(FIELD), np.nan), atol=1e-3)


@pytest.mark.parametrize(
    "flags",
    [
        "scan.npz --phase last --axes yxv",
        "scan.npz --phase lapse --axes xnvy --scan 1",
        "--phase lapse.tif --axes nvyx --scan 1",
        "--phase zipped.tif",
        "--phase long.tif",
        "scan.npz --phase bent --reference bowl",
    ],
)
def test_each_layout_gives_the_same_phase(cli, flags):
    lapse, bowl = np.array([0 * PHASE + 1, PHASE]), np.linspace(0, 1, 24) ** 2 * np.ones((20, 1))
    np.savez(
        "scan.npz",
        last=PHASE.transpose(1, 2, 0),
        lapse=lapse.transpose(3, 0, 1, 2),
        bent=PHASE + bowl,
        bowl=bowl,
    )
    tifffile.imwrite("lapse.tif", lapse, imagej=True, metadata={"axes": "TZYX"})
    tifffile.imwrite("zipped.tif", PHASE, compression="zlib")
    tifffile.imwrite("long.tif", PHASE, imagej=True, truncate=True, byteorder=">")
    found = totals(imported(cli, f"{flags} {OPTICS}")[0])
    np.testing.assert_allclose(np.angle(found), PHASE, atol=1e-5)


def test_imagej_states_the_grey_levels_and_the_pixel(cli):
    scale = {"unit": "micron", "cf": 0, "c0": -180, "c1": 360 / 65535, "vunit": "degrees"}
    levels = np.round((np.degrees(PHASE) + 180) / scale["c1"]).astype("u2")
    tifffile.imwrite("p.tif", levels, imagej=True, resolution=(1 / 0.15,) * 2, metadata=scale)
    data, stderr = imported(cli, f"--phase p.tif --angles angles.txt {LIGHT}")
    np.testing.assert_allclose(np.angle(totals(data)), PHASE, atol=1e-4)
    assert data.measurements.survey.camera.pitch == pytest.approx(150e-9) and not stderr
    assert "--phase-scale is used" in imported(cli, f"--phase p.tif {OPTICS} --phase-scale 1e-4")[1]


def test_grey_levels_need_their_scale(cli):
    tifffile.imwrite("p.tif", np.round(40 * PHASE).astype("i1"))
    assert "--phase-scale" in cli(f"import --phase p.tif {OPTICS} -o data.h5", code=2).stderr
    found = totals(imported(cli, f"--phase p.tif {OPTICS} --phase-scale 0.025")[0])
    np.testing.assert_allclose(np.angle(found), PHASE, atol=0.013)


@pytest.mark.parametrize(
    ("sides", "flags", "code", "message"),
    [
        ((150, 150), "", 0, ""),
        ((150, 150), "--pixel-size 100e-9", 0, "states 1.5e-07 m, not 1e-07 m"),
        ((150, 200), "", 2, "not square"),
        ((6500, 6500), "", 0, "divide it by the magnification"),
    ],
)
def test_ome_states_the_pixel(cli, sides, flags, code, message):
    stated = {"axes": "TYX"}
    for axis, side in zip("XY", sides, strict=True):
        stated |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": "nm"}
    tifffile.imwrite("p.ome.tif", PHASE, metadata=stated)
    line = f"import --phase p.ome.tif --angles angles.txt {LIGHT} {flags} -o data.h5"
    stderr = cli(line, code=code).stderr
    assert message in stderr and bool(stderr) == bool(message)


def test_a_qpimage_series_states_its_angles_and_focus(cli):
    with h5py.File("series.h5", "w") as series:
        for view, angle in enumerate(ANGLES):
            image = series.create_group(f"qpi_{view}")
            image.attrs.update({"wavelength": 665e-9, "pixel size": 150e-9, "medium index": 1.33})
            image.attrs.update({"angle": angle, "focus": 2e-6})
            image["phase/raw"], image["amplitude/raw"] = PHASE[view], np.abs(FIELD[view])
    survey = imported(cli, "series.h5")[0].measurements.survey
    np.testing.assert_allclose(survey.rotations[:, 0, 2], np.sin(ANGLES), atol=1e-12)
    assert survey.camera.focus == 2e-6
    np.savetxt("other.txt", -ANGLES)
    stderr = imported(cli, "series.h5 --angles other.txt --focus 0")[1]
    assert "--angles is used" in stderr and "--focus is used" in stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--phase p --axes vy", "give each of v"),
        ("--phase p --axes nvyx", "names 4 axes"),
        ("--phase lapse --axes nvyx", "give --scan 0 to 1"),
        ("--phase p --scan 0", "name the scans' axis"),
        ("--phase p --dark p", "--dark: is real counts"),
        ("--intensity i --phase-scale 2", "is for --phase"),
        ("--intensity i --reference few", "or one for each of the 6 views"),
        ("--holograms i", "shows no fringes"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused(cli, flags, message):
    np.savez("scan.npz", p=PHASE, i=np.abs(FIELD) ** 2, few=PHASE[:2], lapse=[PHASE] * 2)
    assert message in cli(f"import scan.npz {flags} {OPTICS} -o data.h5", code=2).stderr


def test_frames_are_read_one_at_a_time(cli):
    stack = np.tile(PHASE, (20, 6, 6))
    for name, part in (("p.tif", stack), ("a.tif", 1 + stack / 2)):
        tifffile.imwrite(name, part)
    np.savetxt("angles.txt", np.linspace(0, 6, len(stack)))
    line = f"import --phase p.tif --amplitude a.tif {OPTICS} -o data.h5 --force"
    cli(line)
    tracemalloc.start()
    cli(line)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The field is as large as the two stacks, and so is the file, which is built in memory.
    assert peak < 2.2 * 2 * Path("p.tif").stat().st_size + 20e6
