"""The compiled loops and the linear algebra, each against SciPy or plain NumPy."""

import numpy as np
import pytest
from scans import hiss
from scipy import fft, linalg, signal

from dctmc_cli.acquisition.rays import integrals_of, line_integrals
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import compiled, convolution
from dctmc_cli.numerics.compiled import fourier, marching, variation
from dctmc_cli.numerics.linalg import orthonormal_rows, truncated_svd
from dctmc_cli.numerics.waves import phasor
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.total_variation import TotalVariation
from dctmc_cli.problem.hessian import filter as filters
from dctmc_cli.propagators.marching import sweeps
from dctmc_cli.propagators.marching.rotation import Turn

PRECISIONS = [(np.complex64, 2e-6), (np.complex128, 1e-14)]


def close(found, expected, tolerance):
    return np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_a_plane_of_any_size_is_transformed_as_by_scipy(dtype, tolerance):
    random = np.random.default_rng(0)
    lengths = sorted({fft.next_fast_len(n, real=True) for n in range(1, 130)})
    for padded in zip(lengths, random.permutation(lengths).tolist(), strict=True):
        for shape in (padded, tuple(random.integers(1, np.add(padded, 1)))):
            values, on = hiss(shape).astype(dtype), fourier.plane(padded, dtype)
            spectrum, back = np.empty(padded[::-1], dtype), np.empty_like(values)
            fourier.transform_plane(values, spectrum, on, fourier.FORWARD, False)
            fourier.transform_plane(spectrum, back, on, fourier.BACKWARD, True)
            assert close(spectrum.T, fft.fft2(values.astype(complex), padded), tolerance)
            assert close(back / spectrum.size, values, tolerance)


def test_a_length_with_a_large_prime_factor_is_refused():
    with pytest.raises(ValueError, match="prime factor"):
        fourier.line(14, complex)


@pytest.mark.parametrize("least", [0, 10**9])
@pytest.mark.parametrize("shape", [(9, 13), (5, 11, 8), (1, 4, 3), (2, 1, 17), (7, 6, 1)])
def test_both_ways_of_convolving_give_the_direct_sum(monkeypatch, shape, least):
    monkeypatch.setattr(convolution, "COMPILED_POINTS", least)
    table, boxes = hiss(shape), hiss((3, *shape), 1)
    kernel = table[np.ix_(*(np.abs(np.arange(1 - n, n)) for n in shape))]
    expected = np.array([signal.convolve(kernel, box, "valid", "direct") for box in boxes])
    assert close(convolution.BoxConvolution(table)(boxes), expected, 1e-13)


@pytest.mark.parametrize("shape", [(20, 17), (6, 9, 10)])
def test_both_ways_of_filtering_agree(monkeypatch, shape):
    grid = Grid(shape, 1.0, (0.0,) * len(shape))
    own = filters.Filter(grid, np.ones(grid.size), np.ones(filters.padded_shape(grid)), 1.0)
    gain, images = own.inverse(own.laplacian), 1e-50 * hiss((2 * grid.size,)).real
    expected = own.applying(gain)(images)
    monkeypatch.setattr(filters, "COMPILED_POINTS", 0)
    assert close(own.applying(gain)(images), expected, 2e-6)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("corner", [0.0, 0.3])
@pytest.mark.parametrize("shape", [(1, 7, 19), (2, 5, 4, 18), (3, 1, 6, 1), (2, 33, 3, 4)])
def test_the_fused_total_variation_is_the_plain_one(shape, corner, periodic):
    image, dual = hiss(shape).real, 0.4 * hiss((len(shape) - 1, *shape), 1).real
    expected = Prior.reflected(TotalVariation(corner), image, dual, 0.7, periodic)
    found = variation.reflected(image, dual, 0.7, corner, periodic)
    assert all(close(*pair, 2e-6) for pair in zip(found, expected, strict=True))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-5), (np.complex128, 1e-13)])
@pytest.mark.parametrize("kernels", [sweeps, marching])
def test_a_layer_turns_the_phase_by_any_angle_and_may_be_opaque(kernels, dtype, tolerance):
    chi = (np.linspace(-0.07, 3, 50) + 1j * np.geomspace(1e-6, 30, 40)[:, None]).ravel()
    chi, own, strength = chi.astype(dtype), 3.0, 4 * np.pi * 9
    ray = np.full((1, 1, 1), own, dtype), np.full(1, strength, dtype)
    ray = sweeps.Ray(*ray, marching.SERIES[chi.real.itemsize])
    screen, field, induced = arrays = np.zeros((3, 1, 1, len(chi)), dtype)
    kernels.prepare(chi[None, None, None], ray, arrays[None, :2], 0)
    kernels.scatter(chi[None, None], ray, screen, field, induced)
    kz = np.sqrt(own**2 + strength * chi.astype(complex))
    passed = np.exp(1j * (kz - own))
    assert np.abs(screen + 1 - passed).max() < tolerance
    assert close(field, passed / kz, tolerance) and np.array_equal(induced, screen)


@pytest.mark.parametrize("depth", [3, 16, 21, 32])
def test_a_turn_keeps_a_quadratic_and_has_its_transpose(depth):
    cosine, sine = np.cos(0.4), np.sin(0.4)
    turn = Turn((14, 12, depth), np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]))
    x, y, z = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in (14, 12, depth)))
    u, v, _ = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in turn.shape))
    image, inner = x * y + x + z, np.broadcast_to(u**2 + v**2 < 9, turn.shape)
    a, b = cosine * u + sine * v, cosine * v - sine * u
    assert close(turn(image)[inner], (a * b + a + z)[inner], 1e-13)
    other = hiss(turn.shape).real
    assert np.vdot(turn(image), other) == pytest.approx(np.vdot(image, turn.transposed(other)))


def test_code_runs_where_its_machine_code_cannot_be_kept():
    homeless = {}
    exec("def twice(x):\n    return 2 * x", homeless)
    assert compiled.compiled(homeless["twice"])(21) == 42


@pytest.mark.parametrize(("shape", "decades"), [((700, 760), 40), ((1300, 400), 3), ((40, 30), 20)])
def test_a_truncated_svd_has_every_singular_value_above_its_cut(shape, decades):
    left, right = (linalg.qr(hiss((n, min(shape)), n), mode="economic")[0] for n in shape)
    singular = np.logspace(0, -decades, min(shape))
    matrix = left * singular @ right.conj().T
    u, found, vh = truncated_svd(matrix, 1e-12)
    np.testing.assert_allclose(found, singular[singular > 1e-12], rtol=1e-2)
    assert close(u.conj().T @ u, np.eye(len(found)), 1e-12)
    assert np.linalg.norm(u * found @ vh - matrix) < 3e-12


@pytest.mark.parametrize("apart", [1, 1e-9])
def test_rows_are_made_orthonormal_in_their_order(apart):
    rows = hiss((6, 40)).real * np.logspace(0, -20, 6)[:, None]
    rows[1] = rows[0] + apart * hiss((40,), 1).real
    basis = orthonormal_rows(rows)
    assert close(basis @ basis.T, np.eye(6), 1e-12)
    assert close(np.triu(rows @ basis.T, 1) + 1, np.ones((6, 6)), 1e-12)


def test_a_phasor_is_exact_at_the_tangents_poles_too():
    phase = np.append(np.pi * np.arange(-9, 10), np.linspace(-1e4, 1e4, 999))
    assert close(phasor(phase, 3.0), 3 * np.exp(1j * phase), 1e-15)


def test_integrals_along_rays_need_no_matrix():
    grid, (starts, ends) = Grid((9, 12), 0.5, (1.0, -1.0)), 4 * hiss((2, 30, 2)).real
    image = hiss((grid.size,)).real
    expected = line_integrals(grid, grid, starts, ends) @ image
    assert close(integrals_of(grid, image, starts, ends), expected, 1e-13)
