"""A new user's slips: each is named with its cure, and no flag is silently ignored."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile
from exact_results import exact, scene

from dctmc_cli import api


@pytest.fixture(scope="module")
def result():
    return exact(scene({"frequency": 5e4, "wave_speed": 1500}, {"wave_speed": 1560}))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("plot r.h5", "r.h5 is a file; put one of these before it: slices,"),
        ("invert r.h5 --data r.h5 -o out.h5", "r.h5: is no config; give a YAML file"),
        ("init a.yaml -o b.yaml", "a.yaml and -o b.yaml both name the config"),
        ("info r.h5 --set grid.spacing=1", "r.h5: is no config, so --set has nothing to change"),
        ("plot target r.h5 --set target.contrast=1", "cannot change the scan in r.h5"),
        ("plot slices r.h5 --slice 2", "--slice: the grid is 2D"),
        ("plot slices r.h5 r.h5 --slice 2", "--slice: the grid is 2D"),
        ("plot data r.h5 --frequency 50000", "from 0 for 50 kHz"),
        ("plot geometry grid.yaml", "can take a scan instead, with --data"),
        ("plot geometry grid.yaml --data r.h5", "grid.shape: does not suit data in 2D"),
        ("measure r.h5 --region sphere", "--region: sphere is no file and no shape"),
        ('measure r.h5 --region {"kind":"spher"}', "kind: 'spher' is unknown; did you mean"),
        ('measure r.h5 --region {"radius":1}', "kind: is missing; write a shape as in"),
        ('measure r.h5 --region {"kind":"box","centre":1}', "centre: unknown key; did you mean"),
        ("measure r.h5 --labels stack.tif", "stack.tif: has shape (8, 8, 2)"),
        ("import scan.npz -o d.h5", "see which flags `dctmc info scan.npz` suggests"),
        (
            "import scan.npz -o d.h5 --traces p --axes sdt --sample-rate 1e6 --wave-speed 1500 "
            "--at 100",
            "--at: the record lasts only 0.0064 periods of 100 Hz",
        ),
    ],
)
def test_a_slip_gets_its_cure(cli, tmp_path, result, line, words):
    api.write_result("r.h5", result)
    (tmp_path / "grid.yaml").write_text("grid: {shape: [4, 4, 4], spacing: 1}")
    tifffile.imwrite("stack.tif", np.ones((2, 8, 8), np.uint8))
    places, noise = 0.01 * np.eye(2), np.random.default_rng(0).normal(size=(2, 2, 64))
    np.savez("scan.npz", p=noise, sources=places, detectors=-places)
    assert words in cli(line, code=2).stderr


def test_a_start_in_other_dimensions_gets_its_cure(result):
    volume = {"target": {"kind": "tiny"}}
    with pytest.raises(api.InputError, match="is 2D, but the grid is 3D; give a 3D result"):
        api.invert(volume, api.simulate(volume), start=result)


@pytest.mark.parametrize("group", ["", "plot"])
def test_no_command_is_listed_with_half_a_sentence(cli, group):
    assert "..." not in cli(f"{group} --help").stdout.partition("Commands:")[2]


@pytest.mark.slow
def test_looking_at_a_result_loads_no_solver_and_no_reader(tmp_path, result):
    api.write_result(tmp_path / "r.h5", result)
    script = (
        "import sys\nfrom dctmc_cli.cli.main import dctmc\n"
        "for line in 'info r.h5', 'export r.h5 -o r.npz', 'plot slices r.h5':\n"
        "    assert not dctmc(line.split(), standalone_mode=False)\n"
        "assert not {'pydantic', 'dctmc_cli.inverse', 'dctmc_cli.importing.scans'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
