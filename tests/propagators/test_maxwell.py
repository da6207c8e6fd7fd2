"""Vector fields: against Mie's series, as matrices, and in each of the paper's methods."""

import numpy as np
import pytest
from mie import scattered_wave, spiral
from scans import hiss

from dctmc_cli import api
from dctmc_cli.errors import InputError
from dctmc_cli.model.polarizability import polarizability

SPHERES = {
    "layered": [(0.5, 3.0), (1.0, 1.6)],
    "lossy": [(1.0, 2 + 0.6j)],
    "cavity": [(0.5, 1.0), (1.0, 1.5)],
}


@pytest.mark.parametrize("name", SPHERES)
def test_a_sphere_two_wavelengths_wide_scatters_as_mie_says(name):
    points, layers = np.repeat(spiral(40, 3.0)[0], 3, axis=0), SPHERES[name]
    shapes = [{"kind": "sphere", "radius": r, "permittivity": str(e)} for r, e in layers[::-1]]
    data = api.simulate(
        {
            "medium": {"wavelength": 1},
            "grid": {"shape": [26] * 3, "spacing": 1 / 12},
            "target": {"shapes": shapes},
            "sources": {"kind": "plane-wave", "directions": [[0, 0, 1]]},
            "detectors": {"kind": "points", "positions": points.tolist()},
            "orientations": {"sources": [1, 0, 0], "detectors": np.eye(3).tolist() * 40},
        }
    )
    series = scattered_wave(2 * np.pi, layers, points[::3]).ravel()
    assert np.linalg.norm(data.scattered.ravel() - series) < 0.03 * np.linalg.norm(series)


def twin(**solver):
    """A box under a wavelength wide, between two planes of slanted dipoles."""
    return {
        "medium": {"wavenumber": 0.3},
        "grid": {"shape": [5, 4, 3], "spacing": 1},
        "target": {"contrast": 0.05, "shapes": [{"kind": "box", "size": [3, 2, 1]}]},
        "sources": {"kind": "plane", "shape": [7, 6], "spacing": 1, "z": -2},
        "detectors": {"kind": "plane", "shape": [7, 6], "spacing": 1, "z": 2},
        "orientations": {"sources": [1, 0.5, 0.3], "detectors": [0.4, 1, 0.2]},
        "solver": {"path": "fft"} | solver,
    }


def test_the_matrices_give_the_operators_field():
    operator = api.forward_operator(api.load_config(twin())).at_frequency(0)
    matrices, voxels = operator.matrices(), np.arange(3, 60, 2)
    chi, gamma = 0.05 * hiss(voxels.shape), matrices.interaction(voxels)
    alpha = np.repeat(polarizability(chi, matrices.self_term), 3)
    dense, rows = gamma.matrix_like(alpha), hiss((2, len(alpha)))
    assert np.allclose(dense, dense.T) and np.allclose(gamma(rows), rows @ dense)
    t = np.linalg.solve(np.eye(len(alpha)) - alpha[:, None] * dense, np.diag(alpha))
    field = matrices.detector_rows(voxels) @ t @ matrices.source_rows(voxels).T
    assert np.allclose(field, operator(operator.grid.image(voxels, chi)), rtol=1e-8)


@pytest.mark.parametrize(
    ("solver", "error"),
    [
        ({"variant": "standard"}, 0.02),
        ({"variant": "standard", "form": "cheap"}, 0.02),
        ({"variant": "improved"}, 1e-3),
        pytest.param({"method": "gauss-newton", "iterations": 25}, 0.05, marks=pytest.mark.slow),
        ({"variant": "fast"}, 0.01),
    ],
)
def test_every_method_inverts_a_vector_field(solver, error):
    result = api.invert(twin(**solver), api.simulate(twin()))
    assert result.eta_chi < error


def test_the_data_of_dipoles_are_reciprocal_and_survive_a_file(tmp_path):
    places, along = spiral(6, 5.0)
    around = {"kind": "points", "positions": places.tolist()}
    config = twin() | {"sources": around, "detectors": around}
    data = api.simulate(config | {"orientations": {"sources": along.tolist()}})
    assert np.allclose(data.scattered, data.scattered.mT, rtol=1e-7)
    api.write_data(tmp_path / "data.h5", data)
    again = api.read_data(tmp_path / "data.h5")
    assert again.digest() == data.digest()
    assert np.allclose(again.measurements.survey.orientations[1], along)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"orientations": {"sources": [0, 0, 0]}}, "zero"),
        ({"orientations": {"sources": [[1, 0, 0]] * 2}}, "or 42"),
        ({"solver": {"path": "spectral"}}, "vector field"),
        ({"sources": {"kind": "plane-wave", "directions": [[1, 0, 0]]}}, "across"),
    ],
)
def test_what_a_vector_field_cannot_have_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        api.simulate(twin() | change)
