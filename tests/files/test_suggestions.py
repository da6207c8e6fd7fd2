"""What `info` says of files that are not ours."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from test_formats import SHOTS, XY
from test_simulators import ORIGINS, write_kwave

from dctmc_cli.errors import InputError
from dctmc_cli.importing.listing import describe_import

ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
TIMES = np.arange(SHOTS.shape[2]) * 1e-6
_X, _Y = np.indices((64, 64)) - 32
BUMP = np.exp(-(_X**2 + _Y**2) / 150) + np.random.default_rng(0).normal(0, 0.02, (12, 64, 64))


def command(folder, **variables):
    np.savez(folder / "scan.npz", **variables)
    return describe_import(folder / "scan.npz")["import"] or ""


@pytest.mark.parametrize(
    "variables",
    [
        {"p": SHOTS, "theta": ANGLES, "fs": 1e6},
        {"p": SHOTS, "angles": ANGLES},
        {"p": SHOTS + 2048, "phi": ANGLES, "dt": 1e-6},
        {"p": SHOTS * (1 + 1j), "angles": ANGLES, "t": TIMES},
        {"p": SHOTS[0], "theta": ANGLES},
        {"p": SHOTS[0] + 2048, "ref": SHOTS[1] + 2048, "fs": 1e6},
        {"p": SHOTS, "directions": XY, "f": 8e4},
        {"p": SHOTS[0]},
    ],
)
def test_traces_get_the_flags_of_traces(tmp_path, variables):
    found = command(tmp_path, **variables)
    assert "--traces p" in found and "--wavelength" not in found


def test_images_and_models_are_not_taken_for_traces(tmp_path):
    assert "--phase a --angles theta" in command(tmp_path, a=BUMP, theta=ANGLES)
    assert "--phase a --angles theta" in command(tmp_path, a=BUMP[:, 32], theta=ANGLES, dt=0.1)
    assert "--images a" in command(tmp_path, a=np.exp(1j * BUMP), theta=ANGLES, t=ANGLES)
    assert not command(tmp_path, speed=1500 + BUMP)


def test_kwaves_folder_is_described_by_its_output(tmp_path):
    write_kwave(tmp_path, 0, ORIGINS["first"], with_input=True)
    assert describe_import(tmp_path)["import"].endswith("-o data.h5 --wave-speed SPEED")
    assert describe_import(tmp_path / "kwave_input.h5")["import"] is None
    (tmp_path / "kwave_input.h5").unlink()
    write_kwave(tmp_path, 0, ORIGINS["first"], mask=False)
    assert describe_import(tmp_path)["import"].endswith("--sources FILE --detectors FILE")


def test_binary_files_are_called_what_they_are(cli):
    # Small integers have a zero in every other byte, as text in UTF-16 has.
    samples = np.random.default_rng(0).integers(1, 200, 600)
    samples[::50] = -10000
    for name in ("survey.rd3", "profile.dzt"):
        samples.astype("<i2").tofile(name)
    assert "has no .rad file beside it" in cli("info survey.rd3", code=2).stderr
    Path("survey.rad").write_text("SAMPLES:100\nFREQUENCY:1000\n")
    Path("survey.tlf").write_text("0 5 1 6 3\n")
    assert cli.json("info survey.rd3")["variables"] == {"traces": "(6, 100) between two wells"}
    assert "is a binary file in no format" in cli("info profile.dzt", code=2).stderr
    with zipfile.ZipFile("scan.zip", "w") as archive:
        archive.writestr("angles.txt", "0")
    assert "is an archive" in cli("info scan.zip", code=2).stderr


def test_a_table_or_a_folder_is_not_taken_for_a_config(tmp_path):
    (tmp_path / "notes.txt").write_text("grid: {shape: [8, 8]}\n")
    assert describe_import(tmp_path / "notes.txt") is None
    with pytest.raises(InputError, match=r"notes\.txt, is no scan"):
        describe_import(tmp_path)
    np.savetxt(tmp_path / "xy.csv", XY, header="x y")
    assert describe_import(tmp_path / "xy.csv")["kind"] == "table"
