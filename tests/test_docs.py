"""The manual's commands work as they are written, and its reference is that of the source."""

import os
import re
import runpy
import subprocess
import sysconfig

import numpy as np
import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.model.resampling import resampled
from dctmc_cli.runner.examples import commands

#: The largest error of each example's image.
ERRORS = {"ring": 0.08, "cell": 0.07, "holograms": 0.07, "antennas": 0.2, "wells": 0.09}
ERRORS |= {"breast": 0.25, "slab": 0.3}
#: Light does not resolve an inclusion's size, and the run says so.
CAVEATS = {"slab": ["undetermined"]}


def run_page(page, folder, count=None):
    """Its shell blocks as one script, but for those that install; or the first `count` of them."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.S)
    script = "".join([block for block in blocks if not block.startswith(("pip", "make"))][:count])
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return " ".join(script.replace("\\\n", "").split())


def test_the_readmes_first_experiment_works_as_typed(tmp_path):
    run_page("README.md", tmp_path, 1)
    assert (tmp_path / "slices.png").exists()


@pytest.mark.slow
def test_the_readme_works_as_typed(tmp_path):
    run_page("README.md", tmp_path)
    assert (tmp_path / "cell" / "image.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ERRORS)
def test_a_tutorial_works_as_typed(name, tmp_path):
    typed = run_page(f"docs/tutorials/{name}.md", tmp_path)
    assert all(command in typed for command in commands(name))
    result = api.read_result(tmp_path / name / "result.h5")
    truth = dict(np.load(tmp_path / name / "truth.npz"))
    axes = [truth.pop(axis) for axis in "xyz" if axis in truth]
    quantity, values = next(iter(truth.items()))
    steps, centre = np.array([[axis[1] - axis[0], axis.mean()] for axis in axes]).T
    true = resampled(values - values.flat[0], steps, centre, result.grid)
    found = result.to_xarray(quantity)[quantity].values.real - values.flat[0]
    assert [caveat.code for caveat in result.caveats] == CAVEATS.get(name, [])
    assert np.linalg.norm(found - true) < ERRORS[name] * np.linalg.norm(true)


def test_the_reference_is_that_of_the_source():
    for path, text in runpy.run_path(str(ROOT / "docs" / "reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


def test_every_caveat_is_explained_and_the_glossary_is_short():
    source = "".join(path.read_text() for path in (ROOT / "dctmc_cli").rglob("*.py"))
    codes = set(re.findall(r'Caveat\(\s*"([a-z-]+)"', source))
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/trust.md").read_text(), re.M)
    assert codes == set(listed)
    assert (ROOT / "docs/glossary.md").read_text().count("\n| ") <= 1 + 15


@pytest.mark.slow
def test_the_students_script_makes_its_figure(tmp_path):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    script, settings = ROOT / "runs/compare_methods.sh", {"PATH": path, "CONTRASTS": "0.1 2"}
    subprocess.run([script, tmp_path], env=os.environ | settings, check=True)
    assert b"MediaBox [ 0 0 243.7" in (tmp_path / "errors.pdf").read_bytes()
    assert (tmp_path / "errors.csv").read_text().count(",0,start,") == 6
