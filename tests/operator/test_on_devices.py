"""A device gives the products that the processor gives, and autograd goes through them."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from devices import on_devices, with_torch
from scans import hiss
from test_operator import PATHS, SURVEYS, offered, set_up

from dctmc_cli.data.gridding import backpropagated, transfer_power
from dctmc_cli.errors import InputError
from dctmc_cli.numerics.arrays import fetched, is_single
from dctmc_cli.numerics.device import HOST
from dctmc_cli.propagators.spectral.gmres import total_field

KINDS = ("real", "complex", "density")
CASES = [
    case
    for case in itertools.product(PATHS, SURVEYS, KINDS)
    if offered(*case)
    and "sparse" not in case[0]
    and not case[1].startswith("few")
    and (case[2] == "complex" or case[0].startswith(("marching", "spectral")))
]
QUICK = (
    "fft-2d/points/complex",
    "marching-3d/camera-both/real",
    "spectral/far/density",
    "maxwell/monostatic/complex",
)


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("case", "context"), on_devices(CASES, QUICK))
def test_the_products_are_the_processors_and_pass_the_dot_test(case, context):
    operator, unknowns = set_up(*case)
    operator = operator.at_frequency(1)
    x, step = 0.02 * hiss((2, unknowns.parts * unknowns.size)).real
    model, residual, names = unknowns.unpack(x), hiss(operator.shape, 1), unknowns.names

    def products(own):
        at = own.linearize(model)
        return at.value, at.along(unknowns.tangent(model, step)), at.by(names, residual)

    expected = products(operator)
    with context() as device:
        _, change, back = found = products(operator.on(device))
        single = model.mapped(lambda values: device.put(values, np.float32))
        rough = operator.on(device).gradient(single, names, 1e-5, lambda s, _: residual[:, s])
    assert all(gap(*pair) < 1e-9 for pair in zip(found, expected, strict=True))
    assert np.vdot(change, residual).real == pytest.approx(step @ unknowns.gradient(model, back))
    assert rough.device == single[names[0]].device and gap(fetched(rough), back) < 2e-3


@pytest.mark.parametrize(
    ("path", "context"), on_devices(["marching-2d", "marching-3d"], ["marching-2d"])
)
def test_a_fitted_pupil_and_shifts_act_alike(path, context):
    plain = set_up(path, "camera-both", "real")[0].at_frequency(1)
    across, chi = plain.grid.ndim - 1, 0.02 * hiss(plain.grid.shape).real
    fitted = {"aberration": 0.3 * hiss((3,) * across), "shifts": 2 * hiss((3, across), 1).real}
    operator = replace(plain, survey=replace(plain.survey, **fitted))
    expected = operator(chi)
    with context() as device:
        assert gap(operator.on(device)(chi), expected) < 1e-9 < 0.1 < gap(plain(chi), expected)


@pytest.mark.parametrize(
    ("path", "context"), on_devices(["marching-2d", "marching-3d"], ["marching-3d"])
)
def test_a_cameras_views_are_gridded_alike(path, context):
    operator = set_up(path, "camera-both", "real")[0].at_frequency(1)
    survey, grid = operator.survey, operator.grid
    scan, images = (survey, complex(operator.wavenumbers), grid), hiss((3, *survey.camera.shape))

    def gridded(device):
        chi = backpropagated(*scan, np.arange(3), images.__getitem__, device)
        return chi, transfer_power(*scan, grid.shape, device)

    with context() as device:
        found = gridded(device)
    assert all(gap(*pair) < 1e-5 for pair in zip(found, gridded(HOST), strict=True))


@pytest.mark.gpu
@pytest.mark.parametrize("kind", ["real", "complex", "density"])
def test_autograd_goes_through_the_operator(kind):
    import torch

    operator = set_up("spectral", "points", kind)[0].subset(shots=[0])
    chi = 0.02 * hiss(operator.grid.shape)
    values = {"real": chi.real, "complex": chi, "density": np.array([chi.real, 1 + chi.imag])}[kind]
    with with_torch() as device:
        model = device.put(values).requires_grad_()
    field = operator(model)
    assert field.device == model.device and gap(fetched(field), operator(values)) < 1e-9
    assert torch.autograd.gradcheck(operator, model, fast_mode=True, check_forward_ad=True)


@pytest.mark.gpu
@pytest.mark.parametrize("switch", ["older", "newer"])
def test_a_networks_low_precision_does_not_reach_the_operator(monkeypatch, switch):
    import torch

    def solve(*arguments):
        seen.add(torch.get_float32_matmul_precision())
        return total_field(*arguments)

    matmul, seen = torch.backends.cuda.matmul, set()
    if switch == "newer" and not hasattr(matmul, "fp32_precision"):
        pytest.skip("it came with PyTorch 2.9")
    name, value = ("allow_tf32", True) if switch == "older" else ("fp32_precision", "tf32")
    operator = set_up("spectral", "points", "density")[0].subset(shots=[0])
    chi = 0.02 * hiss(operator.grid.shape)
    values = np.array([chi.real, 1 + chi.imag])
    expected = operator(values)
    monkeypatch.setattr("dctmc_cli.propagators.spectral.propagator.total_field", solve)
    try:
        setattr(matmul, name, value)
        with with_torch() as device, torch.autocast(device.place.partition(":")[0]):
            found = operator.on(device)(device.put(values, np.float32))
        assert getattr(matmul, name) == value
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"} and gap(fetched(found), expected) < 1e-4


@pytest.mark.gpu
def test_a_tensor_keeps_its_precision_and_an_optimiser_fits_it():
    import torch

    operator = set_up("fft-2d", "points", "real")[0]
    with with_torch() as device:
        true = device.put(0.02 * hiss(operator.grid.shape).real, np.float32)
    data, chi = operator(true), torch.zeros_like(true, requires_grad=True)
    optimiser = torch.optim.LBFGS([chi], line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = ((operator(chi) - data).norm() / data.norm()) ** 2
        value.backward()
        return value

    optimiser.step(loss)
    assert loss() < 1e-2 and chi.grad.dtype == torch.float32 and is_single(data)
    at = operator.linearize(true)
    assert all(own.device == true.device for own in (at.value, at.jvp(true), at.vjp(data)))
    with pytest.raises(InputError, match="single or double"):
        operator(true.int())
