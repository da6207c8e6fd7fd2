"""Damaged files of every binary format end in a message or in data: no traceback, and no hang."""

import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from test_formats import SHOTS, XY, write_seg2, write_segy, write_shot

from dctmc_cli.files import matlab

CAMERA = "--wavelength 1 --medium-index 1.3 --pixel-size 0.3 --angles angles.txt"
TRACES = "--wave-speed 1500 --at 8e4"
ARRAYS = f"{TRACES} --traces p --axes sdt --sample-rate 1e6"
VIEWS = 0.1 * np.random.default_rng(0).random((6, 8, 8), "f4")
VARIABLES = {"p": SHOTS[:2], "sources": XY[:2], "detectors": XY}


def write_su(path):
    write_segy("whole.sgy", [0, 1], endian="little")
    Path(path).write_bytes(Path("whole.sgy").read_bytes()[3600:])


def write_mala(path):
    (3000 * SHOTS[:2].reshape(24, -1) / SHOTS.max()).astype("<i2").tofile(path)
    Path("a.rad").write_text(f"SAMPLES:{SHOTS.shape[2]}\nFREQUENCY:1000\n")
    Path("a.tlf").write_text("0 11 0 11 0\n12 23 0 11 1\n")


#: Each file's writer, and the command line that imports it.
FORMATS = {
    "a.dat": (lambda path: write_seg2(path, 0, "<"), f"a.dat {TRACES}"),
    "a.sgy": (lambda path: write_segy(path, [0, 1]), f"a.sgy {TRACES}"),
    "a.su": (write_su, f"a.su {TRACES}"),
    "a.rd3": (write_mala, "a.rd3 --well-distance 3"),
    "a.npz": (lambda path: np.savez(path, **VARIABLES), f"a.npz {ARRAYS}"),
    "a.mat": (lambda path: savemat(path, VARIABLES), f"a.mat {ARRAYS}"),
    "a.h5": (lambda path: write_shot("h5", path, 0), f"a.h5 {TRACES} --sources source.csv"),
    "a.out": (lambda path: write_shot("out", path, 0), f"a.out {TRACES}"),
    "a.tif": (lambda path: tifffile.imwrite(path, VIEWS), f"--phase a.tif {CAMERA}"),
    "ij.tif": (lambda path: tifffile.imwrite(path, VIEWS, imagej=True), f"--phase ij.tif {CAMERA}"),
    "a.ome.tif": (lambda path: tifffile.imwrite(path, VIEWS), f"--phase a.ome.tif {CAMERA}"),
}


def damaged(content, seed):
    """Cut short, or with a few bytes changed, most often in the headers at its start."""
    random, content = np.random.default_rng(seed), bytearray(content)
    if random.random() < 0.15:
        return content[: random.integers(len(content))]
    for _ in range(random.integers(1, 5)):
        start, end = [(0, 64), (0, 400), (3200, 3840), (-400, 0), (0, len(content))][
            random.integers(5)
        ]
        content[random.integers(start, end) % len(content)] = random.choice(
            [0, 255, 128, random.integers(256)]
        )
    return content


def hung(*_):
    pytest.fail("the import hangs")


def check(cli, name, examples):
    write, line = FORMATS[name]
    np.savetxt("angles.txt", np.arange(6))
    np.savetxt("source.csv", XY[:1], header="x y")
    write(name)
    whole, before = Path(name).read_bytes(), signal.signal(signal.SIGALRM, hung)

    @settings(max_examples=examples, phases=[Phase.generate])
    @given(st.integers(0, 2**32))
    def survives(seed):
        Path(name).write_bytes(damaged(whole, seed))
        signal.alarm(30)
        with warnings.catch_warnings():
            # Samples of any size are valid, and their sums may overflow.
            warnings.simplefilter("ignore")
            run = cli(f"import {line} -o d.h5 --force", code=(0, 2))
        assert run.exit_code == 0 or "error: " in run.stderr

    try:
        survives()
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_ends_in_a_message_or_in_data(cli, name):
    check(cli, name, 25)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_many_more_damaged_files(cli, name):
    check(cli, name, 400)


@pytest.mark.parametrize("flags", [0x806, 0x005])
def test_a_matlab_array_that_lacks_a_part_is_refused(cli, flags):
    savemat("a.mat", {"first": np.eye(2), "second": np.eye(2)})
    content = bytearray(Path("a.mat").read_bytes())
    content[144:146] = flags.to_bytes(2, "little")
    Path("a.mat").write_bytes(content)
    with pytest.raises(ValueError, match="lacks a part"):
        matlab.read(Path("a.mat"), "first")
