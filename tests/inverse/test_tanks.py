"""3D scans with point transducers, from the series, and on several workers."""

import contextlib
import json
import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from holograms import K
from scans import hiss
from scipy.spatial.transform import Rotation
from series import bowl, layered_field
from tanks import CENTER, tank

from dctmc_cli import api
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.noise import matrix_noise
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.runner.setup.posing import pose

CONFIG, DATA = tank(3, 16, 150)


def invert(data=DATA, config=CONFIG, *settings):
    return api.invert(api.load_config(config, settings), data)


@pytest.fixture(scope="module")
def plain():
    return invert()


def test_a_ball_in_a_full_bowl(plain):
    assert plain.status == "converged" and plain.eta_chi < 0.12 and plain.caveats == ()
    assert 0.01 / 1.5 < plain.noise_level < 0.015


@pytest.mark.slow
def test_detectors_too_far_apart_leave_no_speckle_after_the_lowest_frequency():
    config, data = tank(20, 32, 300, (0.99, 1.0225), voxels=2.5)

    def stop(row):
        if row["iteration"] == 5:
            raise InterruptedError(row["eta_chi"])

    with pytest.raises(InterruptedError) as stopped:
        api.invert(api.load_config(config), data, progress=stop)
    assert stopped.value.args[0] < 0.25


def test_sources_too_far_apart_do_not_look_like_noise():
    layers = [(2, 0.975, 1), (4, 1.03, 1)]
    assert matrix_noise(layered_field(K, layers, CENTER, bowl(40, 9), bowl(400, 9.2))) is None
    assert matrix_noise(hiss((400, 40))) == pytest.approx(1, rel=0.05)


@pytest.mark.slow
def test_a_hemisphere_says_what_it_cannot_see(plain):
    config, data = tank(3, 16, 150, top=0)
    result, truth = invert(data, config), data.truth.chi
    assert [caveat.code for caveat in result.caveats] == ["overfit"]
    errors, body = np.abs(result.chi - truth), np.abs(truth) > 0.1 * np.abs(truth).max()
    assert np.mean((errors <= 2 * result.uncertainty)[body]) > 0.9
    assert np.linalg.norm(result.uncertainty) < 2 * np.linalg.norm(errors)
    assert np.linalg.norm(result.uncertainty) > 1.5 * np.linalg.norm(plain.uncertainty)


@pytest.mark.slow
def test_unknown_gains_are_fitted():
    measured = DATA.measurements
    direct = direct_fields(measured.survey, measured.wavenumbers)
    gains = np.exp(0.3 * hiss((2, 150, 1)) + 0.3 * hiss((2, 1, 16), 1))
    raw = replace(measured, scattered=gains * (measured.scattered + direct) - direct)
    result = invert(replace(DATA, measurements=raw, uncalibrated=True))
    assert result.status == "converged" and result.eta_chi < 0.2


@pytest.mark.slow
def test_absorption_and_density():
    config, data = tank(5, 32, 300, indices=(0.975, 1.03 + 0.008j))
    assert invert(data, config, "solver.absorption=q").eta_chi < 0.12
    config, data = tank(5, 32, 300, density=1.08)
    ignored, both = (invert(data, config, f"solver.unknowns=[chi{m}]") for m in ("", ",density"))
    assert both.status == "converged" and both.eta_chi < 0.7 * ignored.eta_chi


@pytest.mark.slow
def test_receivers_that_move_with_the_source_need_no_cube(cli, monkeypatch):
    monkeypatch.setattr("dctmc_cli.files.dataset.SMALL_CUBE", 1000)
    sources, layers = bowl(16, 7.5), [(0.75, 0.975, 1), (1.5, 1.03, 1)]
    spreads = np.array([turn.apply(bowl(100, 7.7)) for turn in Rotation.random(16, 0)])
    shots = zip(sources, spreads, strict=True)
    field = np.hstack([layered_field(K, layers, CENTER, s[None], own) for s, own in shots])
    np.savez("scan.npz", scattered=field, sources=sources, detectors=spreads, wavenumbers=[K])
    Path("grid.yaml").write_text(json.dumps(CONFIG))
    cli("import scan.npz -o data.h5")
    cli("init own.yaml --data data.h5")
    cli("invert grid.yaml --data data.h5 -o result.h5")
    cli("report result.h5")
    result = api.read_result("result.h5")
    assert result.predicted.shape == (1, 100, 16) and DATA.truth.error(result.chi) < 0.35
    line = "invert grid.yaml --data data.h5 -o born.h5 --set solver.method=born"
    assert "receivers that move" in cli(line, code=2).stderr


def test_moving_receivers_are_stored_as_they_are_and_read_as_the_cube_does(cli, monkeypatch):
    spreads = np.array([turn.apply(bowl(20, 7.7)) for turn in Rotation.random(4, 0)])
    np.savez(
        "s.npz", scattered=hiss((20, 4)), sources=bowl(4, 7.5), detectors=spreads, wavenumbers=[K]
    )
    cli("import s.npz -o cube.h5")
    monkeypatch.setattr("dctmc_cli.files.dataset.SMALL_CUBE", 100)
    cli("import s.npz -o own.h5")
    cube, own = (api.read_data(f"{name}.h5") for name in ("cube", "own"))
    assert (cube.scattered.shape, own.scattered.shape) == ((1, 80, 4), (1, 20, 4))
    fields = [api.operator(api.load_config(CONFIG), d)(DATA.truth.chi, 1e-4) for d in (cube, own)]
    kept = fields[0].T[~np.isnan(cube.scattered.T)]
    np.testing.assert_allclose(kept, fields[1].T.ravel(), atol=1e-3 * np.abs(kept).max())


@pytest.mark.slow
def test_a_worker_that_dies_does_not_change_the_image(plain, tmp_path):
    killed = []

    def kill(row):
        if row["iteration"] == 3:
            for child in psutil.Process().children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if not killed and "spawn_main" in " ".join(child.cmdline()):
                        os.kill(child.pid, signal.SIGKILL)
                        killed.append(child)

    options = api.JobOptions(jobs=2, worker_threads=1)
    result = api.invert_to_file(
        api.load_config(CONFIG), DATA, tmp_path / "r.h5", options, progress=kill
    )
    assert killed
    np.testing.assert_allclose(result.chi, plain.chi, atol=1e-6 * plain.chi.max())


def test_the_papers_iteration_refuses_workers(cli):
    line = "run tiny.yaml -o out --jobs 2 --set solver.variant=standard"
    assert "--jobs: dctmc standard runs in one process" in cli(line, code=2).stderr


def test_the_illumination_of_a_stack_of_rings_is_that_of_them_all():
    ring = {"kind": "ring", "count": 22, "radius": 15}
    around = [ring | {"center": [0, 0, z]} for z in (-10, -5, 0, 5, 10)]
    config = {"medium": {"wavenumber": 0.5}, "grid": {"shape": [6, 6, 14], "spacing": 1}}
    config |= {"target": {"shapes": [{"kind": "sphere", "radius": 2}], "contrast": 0.01}}
    config = api.load_config(config | {"sources": around, "detectors": around})
    (term,) = approximate_hessian(pose(config, api.simulate(config)).problem, [1.0]).terms
    below, above = term.illumination(np.array([[0.0, 0, -6], [0, 0, 6]]))
    assert below == pytest.approx(above, rel=0.1)
