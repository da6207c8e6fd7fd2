"""The forward model against series solutions, conservation laws and its own other forms."""

import numpy as np
import pytest
from conftest import scattered_field
from dense_reference import green as dense_green
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from series import cylinder_field, plane, ring, sphere_field

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.config.shapes import Ball, paint
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.green import green, self_term
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.polarizability import polarizability, susceptibility
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.volume_integral import krylov
from dctmc_cli.propagators.volume_integral.interaction import Interaction

DENSE, FFT = Backend(10**6, forced="dense"), Backend(0)


def relative(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def ball_errors(survey, k, chi, exact, factors):
    ndim = survey.ndim
    center, errors = [0.3, -0.2, 0.1][:ndim], []
    for factor in factors:
        grid = Grid((8,) * ndim, 1.0, (0.0,) * ndim).refined(factor)
        target = paint(grid, 0, [(Ball(kind="sphere", radius=3.2, center=center), chi)])
        model = scattered_field(grid, target, survey, complex(k), Backend(), 1e-7)
        errors.append(
            relative(model, exact(k, 3.2, chi, np.array(center), survey.sources, survey.detectors))
        )
    return errors


@pytest.mark.parametrize("k, chi", [(0.2, 0.175), (0.2, 1.0), (0.2 + 0.03j, 0.3 + 0.2j)])
def test_converges_to_the_series_for_a_sphere(k, chi):
    errors = ball_errors(Survey(3 * plane(2, -2), 2 * plane(5, 3)), k, chi, sphere_field, (1, 2, 4))
    assert errors[0] < 0.04
    assert errors[1] < errors[0] / 3 and errors[2] < errors[1] / 3


@pytest.mark.parametrize("k, chi", [(0.2, 0.175), (0.2, 1.0), (0.2 + 0.03j, 0.3 + 0.2j)])
@pytest.mark.parametrize("plane_waves", [False, True])
def test_converges_to_the_series_for_a_cylinder(k, chi, plane_waves):
    survey = Survey(ring(5, 1 if plane_waves else 9), ring(12, 8), plane_waves)
    errors = ball_errors(
        survey, k, chi, lambda *given: cylinder_field(*given, plane_waves), (1, 2, 4)
    )
    assert errors[2] < 0.01
    assert errors[1] < errors[0] / 2.5 and errors[2] < errors[1] / 2.5


@pytest.mark.parametrize("shape", [(5, 4, 3), (7, 6)])
def test_reciprocity(shape):
    random = np.random.default_rng(0)
    grid = Grid(shape, 0.7, (0.0,) * len(shape))
    chi = random.random(shape) + 0.3j * random.random(shape)
    first, second = 6 * random.standard_normal((2, 5, len(shape)))
    there = scattered_field(grid, chi, Survey(first, second), 0.3 + 0j, DENSE)
    back = scattered_field(grid, chi, Survey(second, first), 0.3 + 0j, DENSE)
    assert relative(there, back.T) < 1e-12


@pytest.mark.parametrize("loss", [0, 0.1])
def test_energy_is_conserved_unless_the_target_absorbs(loss):
    """The optical theorem: the extinction (4π/k)·Im f(0) against ∮|f|²dΩ."""
    k, far = 0.25, 1e7
    cosines, weights = special.roots_legendre(16)
    turns = np.exp(2j * np.pi * np.arange(32) / 32)
    around = np.outer(np.sqrt(1 - cosines**2), turns).ravel()
    directions = np.column_stack([around.real, around.imag, np.repeat(cosines, 32)])
    survey = Survey(np.array([[0.0, 0.6, 0.8]]), far * np.vstack([directions, [0, 0.6, 0.8]]), True)
    chi = np.random.default_rng(1).random((5, 4, 4)) + 1j * loss
    field = scattered_field(Grid((5, 4, 4), 1.0, (0.0,) * 3), chi, survey, complex(k), DENSE)
    amplitude = field[:, 0] * far * np.exp(-1j * k * far)
    scattering = np.repeat(weights, 32) @ np.abs(amplitude[:-1]) ** 2 * 2 * np.pi / 32
    extinction = 4 * np.pi / k * amplitude[-1].imag
    assert (
        scattering == pytest.approx(extinction, rel=1e-5)
        if loss == 0
        else scattering < 0.95 * extinction
    )


def test_self_term_in_2d_is_the_integral_over_the_disc():
    def ring_of(radius):
        return 2 * np.pi * radius * green(0.5 + 0j, np.array(radius), 2)

    exact = integrate.quad(ring_of, 0, np.pi**-0.5, complex_func=True)[0]
    assert self_term(0.5, 2) == pytest.approx(exact, rel=1e-8)


@given(st.complex_numbers(max_magnitude=5))
def test_polarizability_round_trip(chi):
    s = self_term(0.2, 3)
    assert susceptibility(polarizability(np.array(chi), s), s) == pytest.approx(chi, abs=1e-12)


@given(st.lists(st.integers(1, 6), min_size=2, max_size=3), st.integers(0, 99))
def test_fft_equals_the_matrix_on_any_set_of_voxels(shape, seed):
    random = np.random.default_rng(seed)
    grid = Grid(tuple(shape), 1.0, (0.0,) * len(shape))
    voxels = np.union1d(0, np.flatnonzero(random.random(grid.size) < random.choice([0.5, 1])))
    gamma = Interaction(0.3 + 0.01j, grid.indices(voxels))
    rows = random.standard_normal((2, 2 * len(voxels))).view(complex)
    np.testing.assert_allclose(gamma(rows), rows @ gamma.matrix_like(rows), atol=1e-12)
    if grid.ndim == 3:
        points = grid.points(voxels)
        np.testing.assert_allclose(
            gamma.matrix_like(rows), dense_green(0.3 + 0.01j, points, points), atol=1e-14
        )


@pytest.mark.parametrize("shape", [(9, 8, 7), (30, 28)])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-12])
def test_krylov_agrees_with_lu_on_a_strong_target(shape, tolerance):
    random = np.random.default_rng(2)
    grid, chi = (
        Grid(shape, 1.0, (0.0,) * len(shape)),
        random.random(shape) * (random.random(shape) < 0.8),
    )
    survey = Survey(*(30 + random.standard_normal((2, 5, len(shape)))))
    fields = [
        scattered_field(grid, chi, survey, 0.2 + 0j, backend, tolerance) for backend in (FFT, DENSE)
    ]
    assert relative(*fields) < 30 * tolerance


def test_an_unconverged_solve_is_reported_or_redone_densely(monkeypatch):
    monkeypatch.setattr(krylov, "MAX_STEPS", 2)
    grid, survey = Grid((40, 40), 1.0, (0.0, 0.0)), Survey(ring(1, 40), ring(3, 40))
    chi = np.random.default_rng(0).random(grid.shape)
    with pytest.raises(ForwardSolveError, match="did not converge"):
        scattered_field(grid, chi, survey, 0.3 + 0j, FFT)
    fields = [
        scattered_field(grid, chi, survey, 0.3 + 0j, backend) for backend in (Backend(2000), DENSE)
    ]
    assert relative(*fields) < 1e-12
