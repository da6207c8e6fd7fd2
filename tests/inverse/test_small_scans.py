"""A small inversion for each feature whose full-size test is slow. Each checks its image."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import solve
from metal import conductor_field
from scans import RING, hiss
from series import cylinder_field, ring

from dctmc_cli import api

SIDE, AROUND = 14, ring(16, 13)
GRID = {"grid": {"shape": [SIDE, SIDE], "spacing": 1}}


def noisy(fields, level=0.005):
    size = np.sqrt(np.mean(np.abs(fields) ** 2, axis=(1, 2), keepdims=True))
    return fields + level * size * hiss(fields.shape)


def disc(wavenumbers, chis, density=1.0, **flags):
    """Of radius 4.5 voxels, from the series."""
    pairs = zip(wavenumbers, np.broadcast_to(chis, len(wavenumbers)), strict=True)
    fields = [
        cylinder_field(k, 4.5, chi, np.zeros(2), AROUND, AROUND, False, density) for k, chi in pairs
    ]
    field = noisy(np.array(fields))
    return api.from_arrays(AROUND, AROUND, scattered=field, wavenumbers=wavenumbers, **flags)


def core(result, values):
    return np.ravel(values)[np.linalg.norm(result.grid.points(), axis=1) < 3].mean()


def error(result):
    truth = result.data.truth.chi
    return np.linalg.norm(result.chi - truth) / np.linalg.norm(truth)


def test_te():
    data = disc([0.3, 0.55], 1 / (4 * np.pi), 2.0, polarization="te")
    result = api.invert(api.load_config(GRID), data)
    assert result.exit_code == 0
    assert core(result, 1 + 4 * np.pi * result.chi) == pytest.approx(2, rel=0.05)


def test_density():
    config = api.load_config(GRID, ["solver.unknowns=[chi,density]"])
    result = api.invert(config, disc([0.4, 0.8], -0.007, 1.15))
    assert result.exit_code == 0 and core(result, result.density) == pytest.approx(1.15, abs=0.03)
    assert core(result, result.chi) == pytest.approx(-0.007, rel=0.07)


def test_conductivity():
    speed, k = 7.5e7, np.array([0.4, 0.7])
    loss = 1e-3 * 4e-7 * np.pi * speed / k
    data = disc(k, (0.3 + 1j * loss) / (4 * np.pi), wave_speed=speed)
    result = api.invert(api.load_config(GRID, ["solver.absorption=conductivity"]), data)
    found = result.to_xarray("conductivity").conductivity.values
    assert result.exit_code == 0 and core(result, found) == pytest.approx(1e-3, rel=0.05)


def test_a_free_surface():
    line = {"kind": "line", "count": 14, "start": [-9, 1.5], "end": [9, 1.5]}
    source = {
        "medium": {"wavenumber": [0.4, 0.6, 0.9], "free_surface": {"y": 0}},
        "grid": {"shape": [14, 7], "spacing": 1, "center": [0, 6.5]},
        "target": {"shapes": [{"kind": "box", "center": [1, 6.5], "size": [4, 3], "value": 0.01}]},
        "sources": line,
        "detectors": line,
        "noise": {"level": 1e-4},
    }
    result = solve(source)
    assert result.exit_code == 0 and error(result) < 0.3


def test_the_cycle_search():
    around = ring(30, 26)
    scan = replace(RING, shape=(32, 32), sources=around, detectors=around, wavenumbers=(0.68,))
    scan = replace(scan, radius=12.0, chi=0.09, center=(0.6, -0.4), noise=0.01)
    result = api.invert(scan.config(), scan.data())
    assert "a search over cycles" in result.methods
    assert result.exit_code == 0 and scan.error(result) < 0.1


@pytest.mark.parametrize("constraint", ["transparent", "passive"])
def test_metal(constraint):
    corners, ends = (
        np.array([[-3, -2], [3, -2], [3, 2], [-3, 2]]) / 14,
        (ring(12, 3), ring(24, 3.2)),
    )
    field = noisy(conductor_field(2 * np.pi, corners, *ends)[None], 0.02)
    config = api.load_config(GRID, [f"grid.spacing={1 / 14}", f"solver.constraint={constraint}"])
    result = api.invert(config, api.from_arrays(*ends, scattered=field, wavenumbers=[2 * np.pi]))
    x, y = np.nonzero(result.conductor)
    assert result.exit_code == 0
    np.testing.assert_allclose([x.min(), x.max(), y.min(), y.max()], [4, 9, 5, 8], atol=1)


def test_magnitudes():
    scan = replace(RING, shape=(14, 14), radius=4.5, sources=AROUND, detectors=ring(20, 14))
    direct = scan.direct()
    ends = scan.survey.sources, scan.survey.detectors
    fields = {"total": np.abs(direct + scan.scattered()), "incident": np.abs(direct)}
    data = api.from_arrays(*ends, **fields, wavenumbers=scan.k, magnitude_only=True)
    result = api.invert(scan.config(), data)
    assert result.exit_code == 0 and scan.error(result) < 0.2


def test_bounds():
    free, bounded = (
        api.invert(api.load_config(GRID, settings), disc([0.5], 0.02))
        for settings in (
            ["solver.prior=tikhonov"],
            ["solver.prior=tikhonov", "solver.bounds=[0,0.02]"],
        )
    )
    assert free.chi.min() < 0 <= bounded.chi.min() and bounded.chi.max() <= 0.02 < free.chi.max()
    assert core(bounded, bounded.chi) == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize("scan", ["ring", "camera"])
def test_a_descent_resumes(tmp_path, scan):
    config, data = RING.config(), RING.data()
    if scan == "camera":
        lens = {"kind": "camera", "shape": [40], "pixel_size": 1, "views": 20}
        body = {"contrast": 0.005, "shapes": [{"kind": "sphere", "radius": [5, 4]}]}
        source = {"medium": {"wavenumber": 2}, "target": body, "detectors": lens}
        config = api.load_config(GRID | source, ["noise.level=0.01"])
        data = api.simulate(config)

    def stop(row):
        if row["iteration"] == 4:
            assert row["stage"] == "descent"
            raise api.Interrupted(None)

    path = tmp_path / "r.h5"
    assert api.invert_to_file(config, data, path, progress=stop).status == "interrupted"
    resumed = api.invert_to_file(config, data, path, api.JobOptions(resume=True))
    np.testing.assert_allclose(resumed.chi, api.invert(config, data).chi, atol=1e-9)
    assert error(resumed) < 0.08
