"""Data sets from memory, labelled results, and the mean over a region."""

import re
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, disc, solve
from holograms import turning
from instruments import METRES, Ring, save
from metal import U, conductor_field, contour
from scans import hiss
from scipy import ndimage
from scipy.spatial.distance import cdist
from series import ring

from dctmc_cli import api

WATER = {"frequency": 0.4 * 1500 / (2 * np.pi), "wave_speed": 1500}


@pytest.fixture(scope="module")
def result():
    return solve(disc(medium=WATER, noise={"level": 0.01}), "grid.unit=m")


def test_traces_in_memory_give_what_their_files_do(cli):
    cli(f"import {save(Ring(), ['crosstalk'])} -o data.h5")
    scan, water = (np.load(f"{name}.npz")["p"] for name in ("scan", "water"))
    ends = [METRES * Ring().points] * 2
    data = api.from_traces(scan, *ends, 1e6, reference=water, wave_speed=1500)
    assert data.digest() == api.read_data("data.h5").digest()
    with pytest.raises(api.InputError, match="did you mean 'wave_speed'"):
        api.from_traces(scan, *ends, 1e6, wavespeed=1500)


def test_arrays_and_images_in_memory(result):
    own = result.data.measurements
    ends = own.survey.sources, own.survey.detectors
    data = api.from_arrays(*ends, scattered=own.scattered[0], wavenumbers=own.wavenumbers)
    assert data.digest() == result.data.digest()
    with pytest.raises(api.InputError, match="reorder its axes"):
        api.from_arrays(*ends, scattered=own.scattered[0].T, wavenumbers=0.4)
    images = turning(2, 1.03, np.array([0.5, 0]), [0, 1, 2], 30, 0.3)
    optics = {"wavelength": 1, "medium_index": 1, "pixel_size": 0.3}
    data = api.from_images(images, angles=[0, 1, 2], **optics)
    np.testing.assert_allclose(data.scattered[0].T, images - 1, atol=1e-6)


def test_a_labelled_result(result):
    labelled = result.to_xarray(quantity="wave-speed")
    speed = 1500 / np.sqrt(1 + 4 * np.pi * result.chi)
    assert labelled.wave_speed.sel(x=0.5, y=-1).item() == pytest.approx(speed[5, 3])
    assert (labelled.wave_speed_uncertainty.units, labelled.x.units) == ("m/s", "m")
    assert labelled.attrs["status"] == "converged" and "Gauss-Newton" in labelled.attrs["methods"]


def test_a_regions_mean_holds_the_truth_and_is_surer_than_its_voxels(cli, result):
    api.write_result("r.h5", result)
    mask = np.zeros((10, 9), bool)
    mask[4:8, 2:5] = True
    np.save("mask.npy", mask)
    line = "measure r.h5 --quantity wave-speed --region"
    found = cli.json(line, "{kind: box, center: [1, -1], size: [4, 3]}")
    assert found == cli.json(line, "mask.npy") and found["voxels"] == 12
    assert abs(found["mean"] - 1500 / np.sqrt(1 + 0.4 * np.pi)) < 2 * found["sigma"]
    assert (
        found["sigma"]
        < 0.7 * result.to_xarray("wave-speed").wave_speed_uncertainty.values[mask].mean()
    )
    for region, words in (
        ("{kind: sphere}", "radius"),
        ("{kind: box, size: 1, center: [99, 0]}", "no voxel"),
    ):
        assert words in cli(line, region, code=2).stderr


def test_absorption_has_error_bars():
    found = solve(
        disc(medium=WATER, noise={"level": 0.01}), "target.shapes.0.q=20", "solver.absorption=q"
    )
    measured = api.measure(
        found, {"kind": "box", "center": [1, -1], "size": [4, 3]}, "conductivity"
    )
    truth = found.to_xarray("conductivity").true_conductivity.values[4:8, 2:5].mean()
    assert abs(measured["mean"] - truth) < 2 * measured["sigma"] < truth


@pytest.mark.slow
def test_a_metal_u_comes_out_as_a_conductor(cli):
    ends, k, corners = (
        (ring(18, 6), ring(60, 6.5)),
        [np.pi, 2 * np.pi],
        U @ [[0.8, 0.6], [-0.6, 0.8]] + 0.1,
    )
    field = np.array([conductor_field(own, corners, *ends) for own in k])
    field += 0.02 * np.sqrt(np.mean(np.abs(field) ** 2, (1, 2), keepdims=True)) * hiss(field.shape)
    config = api.load_config({"grid": {"shape": [44, 44], "spacing": 1 / 14}})
    api.write_result(
        "r.h5", api.invert(config, api.from_arrays(*ends, scattered=field, wavenumbers=k))
    )
    found = api.read_result("r.h5")
    edge = found.conductor & ~ndimage.binary_erosion(found.conductor)
    apart = cdist(found.grid.points()[edge.ravel()], contour(corners)[0])
    assert max(apart.min(axis=0).max(), apart.min(axis=1).max()) < 0.25
    assert (found.exit_code, [caveat.code for caveat in found.caveats]) == (0, ["conductor"])
    cli("export r.h5 -o r.npz --quantity permittivity")
    np.testing.assert_array_equal(np.isnan(np.load("r.npz")["permittivity"]), found.conductor)


def test_objects_have_a_short_repr_and_a_figure_shows_in_a_notebook(result):
    assert len(repr(result)) < 150 and "converged" in repr(result) and len(repr(result.data)) < 100
    assert result.plot("wave-speed")._repr_png_().startswith(b"\x89PNG")


def test_arrays_paths_and_mappings_serve_wherever_they_make_sense(cli, result):
    source = disc(medium=WATER, solver={"iterations": 1})
    api.write_result(Path("r.h5"), result)
    np.save("chi.npy", result.chi)
    for start in (result.chi, result.chi.ravel().tolist(), "r.h5", Path("chi.npy")):
        assert api.invert(source, "r.h5", start=start).history["misfit"][0] < 0.02
    measured = result.data.measurements
    arrays = {"sources": measured.survey.sources, "detectors": measured.survey.detectors}
    arrays |= {"scattered": measured.scattered, "wavenumbers": measured.wavenumbers}
    assert api.appraise("disc.yaml", arrays, "chi.npy").exit_code == 0
    assert api.appraise(source, result.data, result).misfit == pytest.approx(
        result.misfit, rel=0.01
    )
    api.invert_to_file(source, arrays, "again.h5", {"force": True, "max_memory": "1GB"})
    assert api.measure("r.h5", np.ones((10, 9)).tolist())["voxels"] == 90
    assert api.operator(source).shape == api.simulate("disc.yaml").scattered.shape
    assert api.load_config(api.load_config(source), {"grid.spacing": 2}).grid.spacing == 2
    assert api.load_config(source, "grid.spacing=3").grid.spacing == 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: api.invert(3, r.data), "config: is of type int"),
        (lambda r: api.invert(disc(), r.data.scattered), "data: is of type ndarray"),
        (lambda r: api.invert(disc(), {"scattered": 1}), "data: is of type dict"),
        (lambda r: api.invert(disc(), r.data, start=np.zeros(3)), "start: has shape"),
        (lambda r: api.invert(disc(), r.data, start={}), "start: has shape"),
        (lambda r: api.invert(disc(), r.data, start=np.nan * r.chi), "start: holds NaN"),
        (lambda r: api.invert(disc(), r.data, progress=1), "progress: is of type"),
        (lambda r: api.invert(disc(), r.data, max_memory="lots"), "max_memory"),
        (lambda r: api.invert_to_file(disc(), r.data, None), "output: is of type"),
        (lambda r: api.invert_to_file(disc(), r.data, "r.h5", {"forse": 1}), "'force'"),
        (lambda r: api.measure(r.chi, r.active), "result: is of type"),
        (lambda r: api.measure(r, None), "region: give"),
        (lambda r: api.read_result(None), "path: is of type"),
        (lambda r: api.write_data(None, r.data), "path: is of type"),
        (lambda r: api.load_config(disc(), [1]), "overrides"),
    ],
)
def test_anything_else_is_an_input_error(result, call, words):
    with pytest.raises(api.InputError, match=words):
        call(result)


@pytest.mark.parametrize("word", ["ndimage", pytest.param("torch", marks=pytest.mark.gpu)])
def test_the_documented_examples_run(monkeypatch, word):
    monkeypatch.chdir(ROOT)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    (code,), names = (block for block in blocks if word in block), {}
    exec(code, names)
    if word == "torch":
        chi = names["chi"].detach().requires_grad_()
        assert names["torch"].autograd.gradcheck(names["op"], chi, fast_mode=True)
    else:
        assert names["result"].exit_code == 0 and names["smooth"].misfit > names["result"].misfit
