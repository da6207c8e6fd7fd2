"""The forward operator: its derivatives in every combination, its subsets, and its public use."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT, disc
from scans import hiss
from scipy.sparse.linalg import lsqr
from series import ring

from dctmc_cli import api
from dctmc_cli.acquisition.camera import Camera, checked_light, rotations_about
from dctmc_cli.acquisition.survey import MovingSurvey, Survey
from dctmc_cli.model.background import Background, Surface
from dctmc_cli.model.constraints import Constraint
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.parametrisation import CHI, Absorption, Polynomial
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.operator.forward import PROPAGATORS, ForwardOperator
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.diffusion.propagator import Diffusion

FLAT, CUBE = Grid((9, 8), 0.7, (0.2, 0.0)), Grid((4, 3, 3), 0.7, (0.0, 0.1, 0.0))
WAVENUMBERS = np.array([0.5 + 0.02j, 0.8 + 0.03j])
LAW = Absorption(0.5, WAVENUMBERS[-1])
SURFACE = Surface(1, 12.0, -1)
#: The grid, the medium and the backend.
PATHS = {
    "dense-2d": (FLAT, Medium(), Backend(forced="dense")),
    "dense-3d": (CUBE, Medium(), Backend(forced="dense")),
    "fft-2d": (FLAT, Medium(), Backend(0, forced="fft")),
    "fft-3d": (CUBE, Medium(), Backend(0, forced="fft")),
    "sparse": (FLAT, Medium(), Backend(forced="sparse")),
    "marching-2d": (FLAT, Medium(), Backend(forced="marching")),
    "marching-3d": (CUBE, Medium(), Backend(forced="marching")),
    "marching-long": (replace(CUBE, axial_spacing=1.9), Medium(), Backend(forced="marching")),
    "spectral": (CUBE, Medium(), Backend(0, forced="spectral")),
    "maxwell": (CUBE, Medium(vector=True), Backend(0)),
    "born": (FLAT, Medium(born=True), Backend(0)),
    "sparse-te": (FLAT, Medium(te=True), Backend()),
    "sparse-surface": (FLAT, Medium(Background(surface=SURFACE)), Backend()),
    "sparse-extended": (FLAT, Medium(Background(surface=SURFACE, extend=True)), Backend()),
}
SURVEYS = {
    "points": lambda out, inside: Survey(out(3, 8), out(5, 9)),
    "monostatic": lambda out, inside: Survey(out(4, 8), out(4, 8)),
    "few-sources": lambda out, inside: Survey(out(2, 8), out(7, 9)),
    "few-detectors": lambda out, inside: Survey(out(7, 8), out(2, 9)),
    "inside": lambda out, inside: Survey(inside, out(3, 9)),
    "plane-waves": lambda out, inside: Survey(out(3, 1), out(4, 9), plane_waves=True),
    "far": lambda out, inside: Survey(out(2, 8), np.vstack([out(3, 30), inside + 0.1])),
    "moving": lambda out, inside: MovingSurvey(
        out(2, 8), out(3, 9), spreads=np.array([out(3, 9), -out(3, 20)])
    ),
    "camera-tilted": lambda out, inside: camera(inside.shape[1], 0.4, 0),
    "camera-turning": lambda out, inside: camera(inside.shape[1], 0, 0.9),
    "camera-both": lambda out, inside: camera(inside.shape[1], 0.3, 0.7),
}
UNKNOWNS = ("real", "complex", "absorption-law", "polynomial", "density")


def camera(ndim, tilt, turn):
    light = np.column_stack([tilt * ring(3, 1)[:, : ndim - 1], np.ones(3)])
    lens = Camera((7, 6)[: ndim - 1], 2.0, aperture=0.9, focus=1.0)
    turns = rotations_about(np.array([ndim - 2, 2, 0.0]), turn * np.arange(3), ndim)
    return lens.survey(checked_light(light, lens), turns)


def offered(path, survey, unknowns):
    _, medium, backend = PATHS[path]
    if path == "born":
        return False
    if path == "marching-long" and survey != "camera-tilted":
        return False
    if "camera" in survey or "marching" in path:
        lensed = "sparse" not in path and path not in ("spectral", "maxwell")
        return "camera" in survey and lensed and unknowns in ("real", "complex")
    if unknowns == "polynomial":
        return survey == "points" and path in ("dense-2d", "fft-3d", "maxwell")
    if path == "maxwell":
        return survey != "moving" and unknowns != "density"
    if survey == "moving":
        return path == "spectral"
    needs_mesh = unknowns == "density" and (backend.forced in ("dense", "fft") or medium.te)
    return not needs_mesh and not (medium.background.extend and survey == "plane-waves")


def set_up(path, survey, kind):
    grid, medium, backend = PATHS[path]

    def around(count, radius):
        flat = ring(count, 1)
        return radius * (flat if grid.ndim == 2 else np.column_stack([0.8 * flat, [0.6] * count]))

    laws = {"absorption-law": LAW, "polynomial": Polynomial(1, 0.8)}
    medium = replace(medium, dense=kind == "density", parametrisation=laws.get(kind, CHI))
    inside = np.array([[0.3, 0.2, 0.1], [-1.0, 0.5, 0.3]])[:, : grid.ndim]
    survey = SURVEYS[survey](around, inside)
    if medium.vector:
        along = (np.cross(side, [0.3, 0.5, 0.8]) for side in (survey.sources, survey.detectors))
        survey = replace(survey, orientations=tuple(along))
    operator = ForwardOperator(grid, survey, WAVENUMBERS, medium, backend)
    constraint = Constraint("transparent" if kind == "real" else "none")
    blank = Model.of(np.zeros(grid.size)).expressed_in(medium.parametrisation)
    return operator, Unknowns(
        blank, constraint, free_density=medium.dense, logarithmic=not medium.plain
    )


def check_derivatives(operator, unknowns, order=0.05):
    """By the real unknowns, so that their packing is tested with the operator."""
    x, step = 0.02 * hiss((2, unknowns.parts * unknowns.size)).real
    model = unknowns.unpack
    at, residual = operator.linearize(model(x)), hiss(operator.shape, 1)
    change = at.along(unknowns.tangent(model(x), step))
    back = unknowns.gradient(model(x), at.by(unknowns.names, residual))
    assert np.vdot(change, residual).real == pytest.approx(step @ back, rel=1e-8)
    remainders = [
        np.linalg.norm(operator.linearize(model(x + t * step)).value - at.value - t * change)
        for t in (1e-2, 1e-3)
    ]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=order)
    assert remainders[1] < 1e-5 * np.linalg.norm(change)
    return model(x), at.value


@pytest.mark.parametrize(
    "case", [c for c in itertools.product(PATHS, SURVEYS, UNKNOWNS) if offered(*c)], ids="/".join
)
def test_the_derivatives_pass_the_dot_test_and_a_taylor_test(case):
    operator, unknowns = set_up(*case)
    model, value = check_derivatives(operator, unknowns)
    np.testing.assert_allclose(operator(model), value, rtol=1e-9)


def test_single_scattering_passes_the_dot_test_in_its_single_precision():
    operator, _ = set_up("born", "points", "complex")
    step, residual = hiss(operator.grid.shape), hiss(operator.shape, 1)
    at = operator.linearize(step)
    assert np.array_equal(at.jvp(step), at.value)
    assert np.vdot(at.value, residual) == pytest.approx(np.vdot(step, at.vjp(residual)), rel=1e-5)


def test_those_cases_reach_every_propagator():
    cases = [(path, "camera-tilted" if "marching" in path else "points") for path in PATHS]
    used = {type(set_up(*case, "real")[0]._propagators[0]) for case in cases}
    # Diffuse light has transducers of its own, and its dot test is beside its physics.
    assert used == set(PROPAGATORS) - {Diffusion}


@pytest.mark.parametrize("medium", [Medium(), Medium(Background(0j, Surface(1, -50, 1), True))])
def test_a_low_frequencys_coarser_mesh_has_the_same_field_and_its_own_derivatives(medium):
    grid, around = Grid((104, 100), 1.0, (0.0, 0.0)), ring(3, 120)
    survey = Survey(around, around) if medium.scalar else Survey(ring(2, 30), ring(3, 40))
    fine = ForwardOperator(grid, survey, np.array([0.25 + 0j]), medium, Backend(forced="sparse"))
    coarse = replace(fine, highest=0.7).within(np.inf)
    chi = 0.005 * (np.linalg.norm(grid.points() - 3, axis=1) < 22)
    gap = np.linalg.norm(coarse.linearize(chi).value - fine(chi))
    assert 0 < gap < 0.02 * np.linalg.norm(fine(chi) - fine(0 * chi))
    check_derivatives(coarse, Unknowns(Model.of(0 * chi), logarithmic=not medium.plain))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"medium": {"wavenumber": [0.3, 0.4]}, "sources": {"kind": "plane-wave", "count": 5}},
        {"medium": {"wavenumber": 0.4, "polarization": "te"}},
    ],
)
def test_the_public_operator_gives_the_simulated_data(settings):
    config = api.load_config(disc(**settings))
    data = api.simulate(config)
    grid_alone = api.load_config({"grid": disc()["grid"]})
    for op in (api.operator(config), api.operator(grid_alone, data)):
        np.testing.assert_allclose(op(data.truth.chi), data.scattered, rtol=1e-9)


def test_a_subset_gives_its_part_of_the_data_and_of_the_gradient():
    op = api.operator(api.load_config(disc(medium={"wavenumber": [0.2, 0.3, 0.4]})))
    chi, residual = 0.05 * hiss((10, 9)), np.full(op.shape, np.nan + 0j)
    part = op.subset(shots=[7, 2], frequencies=slice(1, None))
    np.testing.assert_allclose(part(chi), op(chi)[1:, :, [7, 2]], rtol=1e-9)
    residual[1:, :, [7, 2]] = own = hiss(part.shape, 1)
    np.testing.assert_allclose(part.linearize(chi).vjp(own), op.linearize(chi).vjp(residual), 1e-9)
    assert op.subset(shots=3, frequencies=0).shape == (1, 32, 1)


def test_scipy_solves_with_the_jacobian():
    config = api.load_config({"target": {"kind": "tiny"}})
    op, truth = api.operator(config), api.simulate(config).truth.chi
    at = op.linearize(truth)
    change = at.jvp(truth).ravel()
    step = lsqr(at.as_linear_operator(), change, iter_lim=30)[0]
    assert np.linalg.norm(at.jvp(step).ravel() - change) < 1e-2 * np.linalg.norm(change)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda op: op(np.zeros((9, 10))), r"chi: has shape \(9, 10\).*\(10, 9\)"),
        (lambda op: op(np.full((10, 9), np.nan)), "chi: holds NaN"),
        (lambda op: op.subset(shots=[30]), "shots: give numbers from 0 to 29"),
        (lambda op: op.subset(frequencies=[]), "frequencies: give"),
        (lambda op: op.linearize(np.zeros(90)).vjp(np.zeros((30, 32))), "residual: has shape"),
        (lambda op: replace(op, medium=Medium(te=True)).matrices(), "needs the matrices A, B"),
    ],
)
def test_misuse_is_refused_by_name(use, message):
    with pytest.raises(api.DctmcError, match=message):
        use(api.operator(api.load_config(disc())))


def test_the_documented_example_inverts_with_scipy(monkeypatch):
    monkeypatch.chdir(ROOT)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    (code,) = (block for block in blocks if "minimize" in block)
    names = {}
    exec(code, names)
    truth = names["data"].truth.chi
    assert len(code.splitlines()) <= 20
    assert np.linalg.norm(names["chi"] - truth) < 0.3 * np.linalg.norm(truth)


def test_no_solver_asks_which_path_or_which_kind_of_transducer_it_has():
    for folder in ("inverse", "tmatrix", "appraisal", "diagnosis", "problem"):
        for path in (ROOT / "dctmc_cli" / folder).rglob("*.py"):
            words = r"plane_waves|receiver_kind|\.backend|(?<!solver)\.path\b|"
            words += r"\"(fft|sparse|dense|marching)\""
            assert not re.search(words, path.read_text()), path
