"""Whole runs on a device, its choice, and a GPU that is absent, full or lost."""

import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from conftest import EXPERIMENT, disc
from devices import Pretend, on_devices, peak_memory, pretending, with_torch
from tanks import tank

from dctmc_cli import api
from dctmc_cli.files import checkpoint
from dctmc_cli.inverse.descent import subsets
from dctmc_cli.numerics import device as devices
from dctmc_cli.priors.denoiser import Denoiser
from dctmc_cli.runner.setup import placement
from dctmc_cli.runner.setup.posing import pose

NOISE = {"noise": {"level": 0.01}}
BALL = {"contrast": 0.004, "shapes": [{"kind": "sphere", "radius": 1.6, "center": [0.3, 0, 0]}]}
CELL = NOISE | {
    "medium": {"wavelength": 1},
    "grid": {"shape": [12, 11, 12], "spacing": 0.4},
    "target": BALL,
    "detectors": {"kind": "camera", "shape": [16, 15], "pixel_size": 0.4, "views": 24},
}
SLICE = CELL | {
    "grid": {"shape": [12, 12], "spacing": 0.4},
    "target": BALL | {"shapes": [{"kind": "sphere", "radius": 1.6}]},
    "detectors": {"kind": "camera", "shape": [20], "pixel_size": 0.4, "views": 6},
    "solver": {"iterations": 2, "constraint": "transparent"},
}
AROUND = {"kind": "sphere", "count": 12, "radius": 6}
CUBE = NOISE | {
    "medium": {"wavenumber": 0.9},
    "grid": {"shape": [8, 8, 8], "spacing": 1},
    "target": {"contrast": 0.01, "shapes": [{"kind": "sphere", "radius": 2.5}]},
    "sources": AROUND | {"radius": 9},
    "detectors": AROUND | {"radius": 10, "count": 60},
}
ANTENNAS = NOISE | {
    "medium": {"frequency": [1e9, 1.5e9], "permittivity": "10+2j"},
    "grid": {"shape": [6, 6, 6], "spacing": 5e-3, "unit": "m"},
    "target": {"shapes": [{"kind": "sphere", "radius": 0.01, "permittivity": "14+3j"}]},
    "sources": AROUND | {"radius": 0.04},
    "detectors": AROUND | {"radius": 0.04},
    "orientations": {"sources": [0, 0.6, 0.8]},
}


def paper(**solver):
    return EXPERIMENT | {"solver": {"iterations": 3} | solver}


SCENES = {
    "slice": SLICE,
    "lossy-slice": SLICE | {"medium": {"wavenumber": "6.28+0.01j"}},
    "turning-cell": CELL,
    "wide-cell": CELL | {"grid": {"shape": [32] * 3, "spacing": 0.4}, "solver": {"iterations": 1}},
    "bowl": lambda: tank(2, 16, 60),
    "dense-bowl": lambda: tank(2, 16, 60, density=1.05),
    "lossy-bowl": CUBE
    | {
        "medium": {"wavenumber": "0.9+0.01j"},
        "solver": {"path": "spectral", "constraint": "passive", "iterations": 3},
    },
    "quasi-newton": CUBE | {"solver": {"path": "fft", "iterations": 6}},
    "antennas": ANTENNAS | {"solver": {"iterations": 3}},
    "literal": paper(variant="standard", form="literal"),
    "cheap": paper(variant="standard", form="cheap"),
    "improved": paper(variant="improved"),
    "gauss-newton": EXPERIMENT
    | NOISE
    | {"solver": {"method": "gauss-newton", "path": "fft", "iterations": 2}},
    "dense-newton": EXPERIMENT
    | NOISE
    | {"solver": {"method": "gauss-newton", "constraint": "passive"}},
}


@cache
def scene(name):
    if callable(own := SCENES[name]):
        config, data = own()
        unknowns = ["chi", "density"] if "dense" in name else ["chi"]
        return config | {
            "solver": {"unknowns": unknowns, "iterations": 4, "path": "spectral"}
        }, data
    return own, api.simulate(own, device="cpu")


def gap(found, expected):
    return np.linalg.norm(found.chi - expected.chi) / np.linalg.norm(expected.chi)


RUNS = on_devices(SCENES, ["lossy-slice", "literal"])


# The standard has no Cholesky solve, and no assignment to numbered entries.
@pytest.mark.parametrize(
    ("name", "context"), [p for p in RUNS if p.id != "pretending-dense-newton"]
)
def test_a_whole_inversion_gives_the_processors_image(name, context):
    expected = api.invert(*scene(name), device="cpu")
    with context() as device:
        found = api.invert(*scene(name), device=device.name)
    assert found.summary()["device"] == device.name and expected.summary()["device"] == "cpu"
    assert found.status == expected.status and gap(found, expected) < 0.01
    np.testing.assert_allclose(found.uncertainty, expected.uncertainty, rtol=0.05)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["wide-cell", "bowl"])
def test_the_plan_states_the_devices_memory_within_a_third(name):
    config, data = scene(name)
    with with_torch() as device:
        plan = pose(api.load_config(config), data, device=device.name).summary()
    with peak_memory(device) as peaks:
        api.invert(config, data, device=device.name)
    assert plan["device_memory_bytes"] == pytest.approx(peaks[-1], rel=1 / 3)


@pytest.mark.gpu
def test_a_simulation_and_two_workers_on_the_device(tmp_path):
    config, data = scene("turning-cell")
    with with_torch() as device:
        made = api.simulate(config, device=device.name)
    np.testing.assert_allclose(made.scattered, data.scattered, atol=1e-4)
    options = {"jobs": 2, "device": device.name}
    found = api.invert_to_file(config, data, tmp_path / "r.h5", options)
    assert gap(found, api.invert(config, data, device="cpu")) < 0.01


@pytest.mark.gpu
@pytest.mark.parametrize("on_device", [False, True])
def test_a_denoiser_that_is_a_module_gets_tensors(on_device):
    import torch

    class Shrink(torch.nn.Module):
        def forward(self, image, strength):
            assert image.dtype == torch.float32 and not torch.is_grad_enabled()
            return torch.nn.functional.softshrink(image, strength)

    def shrink(image, strength):
        return np.sign(image) * np.maximum(np.abs(image) - strength, 0)

    with with_torch() as device:
        name = device.name if on_device else "cpu"
        found = [api.invert(*scene("slice"), prior=own, device=name) for own in (Shrink(), shrink)]
    assert gap(*found) < 1e-3


@pytest.mark.gpu
def test_a_module_gets_its_image_where_its_weights_are():
    import torch

    class Blank(torch.nn.Linear):
        def forward(self, image, strength):
            assert image.device == self.weight.device
            return torch.zeros(image.shape)

    prior = Denoiser(denoise=Blank(1, 1, device="meta"), shape=(3, 2))
    assert np.all(prior.prox(np.ones((1, 3, 2)), 1.0) < 1)


@pytest.fixture
def gpu(monkeypatch):
    """A pretend GPU, whose free memory `gpu(bytes)` sets."""
    monkeypatch.setattr(placement, "nvidia_driver", lambda: True)
    monkeypatch.setattr(placement, "lack_of", lambda device: None)
    monkeypatch.setattr(placement, "opened", devices.Device)
    return lambda free: monkeypatch.setattr(devices.Device, "free_memory", lambda self: free)


def planned(config, device):
    config = api.load_config(config)
    shape = 1, config.detectors.count, config.sources.count
    sides = np.random.default_rng(0).standard_normal((2, max(shape), len(config.grid.shape)))
    detectors, sources = 400 * sides / np.linalg.norm(sides, axis=2, keepdims=True)
    data = api.from_arrays(
        sources=sources[: shape[2]],
        detectors=detectors[: shape[1]],
        scattered=np.ones(shape),
        wavenumbers=[config.medium.wavenumber],
    )
    return pose(config, data, device=device).summary()


def test_auto_takes_a_gpu_where_it_gains_and_fits_and_says_why_not(gpu):
    large = CUBE | {"grid": {"shape": [90] * 3, "spacing": 1.6}, "sources": AROUND | {"count": 30}}
    gpu(2**36)
    roomy = planned(large, "auto")
    assert roomy["device"] == roomy["plan"]["device"] == "cuda"
    assert "too small" in planned(CUBE, "auto")["device_reason"]
    gpu(2**30)
    assert planned(large, "auto")["device_memory_bytes"] < 2**30 < roomy["device_memory_bytes"]
    gpu(2**27)
    assert "128 MB are free" in planned(large, "auto")["device_reason"]
    with pytest.raises(api.InputError, match=r"grid.shape: .* needs about \d+ MB on the GPU"):
        planned(large, "cuda")


def test_auto_does_not_start_the_driver_for_a_small_problem(monkeypatch):
    driver = mock.Mock()
    monkeypatch.setattr(devices.ctypes, "CDLL", lambda name: driver)
    assert "too small" in planned(CUBE, "auto")["device_reason"]
    driver.cuInit.assert_not_called()


def test_auto_passes_over_a_gpu_that_cannot_compute(monkeypatch):
    torch = mock.Mock(**{"cuda.device_count.return_value": 1})
    failure = RuntimeError("CUDA error: no kernel image is available for execution on the device")
    monkeypatch.setattr(placement, "nvidia_driver", lambda: True)
    monkeypatch.setattr(placement, "WORTH", 0)
    monkeypatch.setattr(devices, "gpu_count", lambda: 1)
    monkeypatch.setattr(devices, "_torch", lambda: torch)
    monkeypatch.setattr(devices.importlib.util, "find_spec", lambda name: True)
    monkeypatch.setattr(devices.Device, "zeros", mock.Mock(side_effect=failure))
    plan = planned(CUBE, "auto")
    assert plan["device"] == "cpu" and "no kernel image" in plan["device_reason"]
    with pytest.raises(api.InputError, match=r"no kernel image.* or use --device cpu"):
        planned(CUBE, "cuda")


def test_an_equation_for_the_processor_alone_is_said_so_in_the_plan(cli, gpu):
    plan = cli.json("run disc.yaml -o out --dry-run --device cuda")
    assert plan["device"] == "cpu" and "processor alone" in plan["device_reason"]
    assert [row["setting"] for row in plan["plan"]["unused"]] == ["--device"]


@pytest.mark.parametrize("command", ["simulate", "run", "sweep"])
def test_an_absent_or_unknown_device_is_refused(cli, monkeypatch, command):
    monkeypatch.setattr(devices, "gpu_count", lambda: 0)
    line = f"{command} disc.yaml -o out" + " --set sweep.noise.seed=[1]" * (command == "sweep")
    assert "no NVIDIA GPU" in cli(f"{line} --device cuda:1", code=2).stderr
    assert "cuda:N" in cli(f"{line} --device gpu", code=2).stderr
    assert not Path("out").exists()


def test_a_batch_that_runs_out_of_memory_is_halved():
    def numbers(shots):
        if shots.stop - shots.start > most:
            raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return [*range(shots.start, shots.stop)]

    most, device = 3, Pretend("torch-cpu")
    assert device.map(numbers, 9, 8) == [[0, 1], [2, 3], [4, 5], [6, 7], [8]]
    most = 0
    with pytest.raises(api.DctmcError, match="out of memory"), devices.device_errors():
        device.map(numbers, 9, 8)


def test_an_fft_with_no_room_for_its_plan_gets_what_pytorch_has_kept(monkeypatch):
    def first(shots):
        if not torch.cuda.empty_cache.called:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return shots.start

    torch = mock.Mock()
    monkeypatch.setattr(devices, "_torch", lambda: torch)
    assert devices.Device("cuda").map(first, 3, 1) == [0, 1, 2]


@pytest.mark.parametrize(
    "failure",
    [
        "CUDA error: unspecified launch failure\nCUDA kernel errors might be reported later",
        pytest.param("CUDA out of memory. Tried to allocate 2.00 GiB", marks=pytest.mark.slow),
    ],
    ids=["lost", "full"],
)
def test_a_gpu_that_fails_leaves_a_checkpoint_that_resumes_on_the_processor(cli, failure):
    config, data = scene("slice")
    api.write_data("d.h5", data)
    Path("c.yaml").write_text(str(config | {"solver": {"constraint": "transparent"}}))
    line, step = "invert c.yaml --data d.h5 -o r.h5", subsets.Subsets.step

    def fail(*_):
        raise RuntimeError(failure)

    with pretending(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            subsets.Subsets, "step", lambda own, at: fail() if at.steps else step(own, at)
        )
        if "launch" in failure:
            patch.setattr(checkpoint, "fetched", fail)
        message = cli(f"{line} --device torch-cpu", code=1).stderr.splitlines()[-1]
    assert "--resume" in message and "--device cpu" in message and "later" not in message
    assert api.read_result("r.h5").status == "interrupted"
    cli(f"{line} --resume --device cpu")
    resumed, whole = api.read_result("r.h5"), api.invert("c.yaml", data, device="cpu")
    assert gap(resumed, whole) < (0.05 if "launch" in failure else 1e-3)


@pytest.mark.gpu
def test_a_run_on_the_processor_does_not_load_pytorch():
    code = f"from dctmc_cli import api; c = {disc()}; api.invert(c, api.simulate(c)); import sys"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'torch' not in sys.modules"], check=True)
