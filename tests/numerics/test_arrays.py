"""The Krylov solves, the march and ADMM on pretend devices, where a stray transfer is an error.

The device of single precision has no double precision at all, so a promotion is an error too.
"""

from types import SimpleNamespace

import array_api_strict as xp
import numpy as np
import pytest
from scans import hiss

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.admm import Bounds, Duals, WeightedPrior, minimise
from dctmc_cli.numerics.compiled import fourier, marching, rotation
from dctmc_cli.numerics.differences import gradient, gradient_transpose
from dctmc_cli.plugins.prior import ProximalMap
from dctmc_cli.priors import Tikhonov, TotalVariation
from dctmc_cli.propagators.marching import sweeps
from dctmc_cli.propagators.marching.rotation import interpolated
from dctmc_cli.propagators.spectral import gmres
from dctmc_cli.propagators.volume_integral import krylov

SOLVES = pytest.mark.parametrize("solve", [gmres.total_field, krylov.total_field])
PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.complex64, 1e-5), (np.complex128, 1e-12)]
)


def sent(array):
    single = np.finfo(array.dtype).bits == 32
    return xp.asarray(array, copy=True, device=xp.Device("no_float64" if single else "device1"))


def fetched(array):
    return np.asarray(array.to_device(xp.Device("CPU_DEVICE")))


def gap(found, expected):
    assert found.dtype == expected.dtype
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.fixture
def reads(monkeypatch):
    """The kinds of number that the host has read from a device."""
    seen, array = [], type(xp.asarray(0))
    for name in ("__bool__", "__int__", "__index__", "__float__", "__complex__"):
        real = getattr(array, name)
        monkeypatch.setattr(array, name, lambda x, n=name, f=real: seen.append(n) or f(x))
    return seen


def system(dtype):
    """Γ, χ and four shots: a general one, an empty one, an eigenvector and a faint one."""
    matrix, chi, incident = hiss((40, 40)), 1 + 0.2 * hiss((40,), 1), hiss((4, 40), 2)
    matrix = matrix + matrix.T
    values, vectors = np.linalg.eig(matrix * chi)
    incident[1:] = 0 * chi, vectors[:, 0], 1e-6 * incident[3]
    return (part.astype(dtype) for part in (0.7 * matrix / np.abs(values).max(), chi, incident))


@SOLVES
@PRECISIONS
def test_a_batch_is_solved_with_only_its_convergence_read_back_now_and_then(
    monkeypatch, reads, solve, dtype, tolerance
):
    monkeypatch.setattr(gmres, "RESTART", 12)
    (matrix, chi, incident), products = system(dtype), []
    there = sent(matrix)
    found = solve(lambda x: products.append(1) or x @ there, sent(chi), sent(incident), tolerance)
    assert set(reads) == {"__bool__", "__float__"} and len(reads) < 0.8 * len(products)
    expected = np.linalg.solve(np.eye(40) - matrix * chi, incident.T).T.astype(dtype)
    assert not fetched(found)[1].any()
    assert all(gap(fetched(found)[n], expected[n]) < 20 * tolerance for n in (0, 2, 3))


@SOLVES
def test_a_shots_field_does_not_depend_on_its_batch(monkeypatch, solve):
    monkeypatch.setattr(gmres, "RESTART", 4)
    matrix, chi, incident = system(complex)
    incident[2] += 0.01 * incident[0]
    alone = [solve(lambda x: x @ matrix, chi, shot[None], 1e-3)[0] for shot in incident]
    assert gap(solve(lambda x: x @ matrix, chi, incident, 1e-3), np.array(alone)) < 1e-12


@SOLVES
@pytest.mark.filterwarnings("error")
def test_an_empty_medium_scatters_nothing_and_an_overflow_is_reported(solve):
    matrix, chi, incident = system(np.complex64)
    assert gap(solve(lambda x: x @ matrix, 0 * chi, incident, 1e-4), incident) < 1e-6
    with pytest.raises(ForwardSolveError):
        solve(lambda x: x @ matrix, 1e30 * chi, incident, 1e-4)


@PRECISIONS
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("window", "modes"), [((7, 10), (9, 12)), ((1, 13), (1, 15))])
def test_the_compiled_march_is_the_plain_one(reads, window, modes, real, dtype, tolerance):
    layer, spectrum = (2, *window), (2, *modes[::-1])
    kind = np.finfo(dtype).dtype if real else dtype
    chi = 0.05 * hiss((5 + sweeps.BLOCK * (window[0] == 1), *layer))
    given = {
        "chi": (chi.real if real else chi).astype(kind),
        "own": np.array([2.0, 1.4], kind).reshape(2, 1, 1),
        "strength": np.array([9.0], kind),
        "gradient": np.zeros(chi.shape, kind),
        "advance": np.exp(1j * hiss(spectrum, 1).real).astype(dtype),
        "radiate": (hiss(spectrum, 2) / np.prod(modes)).astype(dtype),
        "change": hiss(chi.shape, 3).astype(dtype),
        "residual": hiss(spectrum, 4).astype(dtype),
        "induced": np.zeros(layer, dtype),
        "kept": np.zeros((len(chi), 2, *layer), dtype),
    } | {name: np.zeros(spectrum, dtype) for name in ("radiated", "field", "derivative")}

    def march(forward, changed, back, place, plane=None, series=()):
        a = SimpleNamespace(**{name: place(array) for name, array in given.items()})
        step = sweeps.Step(a.advance, a.radiate, a.induced, a.radiated, plane)
        forward(a.chi, sweeps.Ray(a.own, a.strength, series), step, a.field, a.kept)
        changed(a.change, step, a.derivative, a.kept)
        back(a.gradient, step, a.residual, a.kept)
        return a.field, a.derivative, a.gradient

    plain = march(sweeps.sweep, sweeps.sweep_change, sweeps.sweep_back, sent)
    assert not reads
    series = marching.SERIES[np.finfo(dtype).bits // 8]
    twins = march(*sweeps.compiled_sweeps(), np.copy, fourier.plane(modes, dtype), series)
    assert all(gap(fetched(a), b) < tolerance for a, b in zip(plain, twins, strict=True))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("angle", [0.4, np.pi / 4, -2.0, np.pi])
def test_the_compiled_turn_is_the_plain_one(reads, angle, transposed):
    given, turn = hiss((9, 7, 3)).real.astype(np.float32), ((11, 8), angle, transposed)
    assert (
        gap(fetched(interpolated(sent(given), *turn)), rotation.interpolated(given, *turn)) < 1e-5
    )
    assert not reads


def test_a_plug_ins_prior_gets_numpys_arrays_from_a_device():
    prior = ProximalMap(denoise=np.multiply, functional=np.linalg.norm, shape=(5, 4))
    image = hiss((1, 6, 5)).real
    assert gap(fetched(prior.prox(sent(image), 0.5)), prior.prox(image, 0.5)) == 0
    assert prior.step(sent(image)) == pytest.approx(prior.step(image))


class Denoising:
    """H = I and g = 0, solved by a few Jacobi steps that run wherever x₀ is."""

    def __init__(self, start):
        self.start = start

    def solver(self, flat, stiff):
        def solve(right):
            x = self.start
            for _ in range(3):
                bent = gradient_transpose(gradient(x))
                x = (self.start + right - float(stiff) * bent) / float(1 + flat)
            return x, False

        return solve


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("prior", [Tikhonov(), TotalVariation(), TotalVariation(np.float64(0.1))])
def test_admm_keeps_the_precision_and_the_device_of_its_start(reads, prior, dtype):
    start, half = hiss((2, 6, 5)).real.astype(dtype), np.float64(0.5)
    term = WeightedPrior(prior, half / 10, half, 1.0)
    bounds = Bounds(np.full(start.shape, -0.4), np.full(start.shape, np.inf), half)
    x, duals = minimise(Denoising(start), term, bounds, Duals(), 6)
    assert x.dtype == duals.prior.dtype == duals.bounds.dtype == dtype
    assert prior.prox(duals.prior, half).dtype == dtype
    assert x.min() == dtype(-0.4) and prior.value(x) < prior.value(start.clip(-0.4))
    there, _ = minimise(Denoising(sent(start)), term, bounds, Duals(), 6)
    assert not reads and gap(fetched(there), x) < 1e-6
    assert prior.size(there, 0) == pytest.approx(prior.size(x, 0), rel=1e-5)
    assert prior.step(there) == pytest.approx(prior.step(x), rel=1e-5)
