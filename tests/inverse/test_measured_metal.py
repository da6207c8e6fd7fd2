"""Conductors on a rig with 25% of error, at eight frequencies."""

import metal
import numpy as np
import pytest
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.data.consistency import focus
from dctmc_cli.errors import InputError
from dctmc_cli.inverse.fast import rival, trust
from dctmc_cli.runner.experiment import conclusion, inversion
from dctmc_cli.runner.setup.posing import pose

SMALL = {"shape": [28, 22], "spacing": 0.0025, "center": [0, 0.035]}
WHOLE = {"shape": [80, 80], "spacing": 0.002}


def scan(corners, step, kind="rig", views=36):
    sources, detectors, k, field = metal.rig_scan(
        corners, step * np.arange(1, 9), 0.25, kind, views
    )
    return api.from_arrays(sources, detectors, scattered=field, wavenumbers=k), 2 * np.pi / k.max()


@pytest.mark.parametrize("unknowns", [pytest.param("chi", marks=pytest.mark.slow), "metal"])
def test_a_bar_is_found_at_once(unknowns):
    data, shortest = scan(metal.BAR, 1.5e9, views=18)
    result = api.invert({"grid": SMALL, "solver": {"unknowns": unknowns}}, data)
    assert result.exit_code == 0 and metal.outline_distance(result, metal.BAR) < shortest / 4
    assert set(result.history["stage"]) <= {"start", "trial", "verify"}
    assert ("trial" in result.history["stage"]) == (unknowns == "chi")
    assert [caveat.code for caveat in result.caveats] == ["conductor", "structured-residual"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rig", "gain"])
@pytest.mark.parametrize("corners", [metal.BAR, metal.CHANNEL], ids=["bar", "u"])
def test_the_outline_is_right_to_a_quarter_of_a_wavelength(corners, kind):
    data, shortest = scan(corners, 2e9, kind)
    result = api.invert({"grid": WHOLE}, data)
    assert result.exit_code == 0 and metal.outline_distance(result, corners) < shortest / 4


@pytest.mark.slow
def test_metal_that_is_asked_for_in_vain_fails_or_is_refused(cli):
    cli("simulate disc.yaml -o d.h5")
    cli("invert disc.yaml --data d.h5 -o r.h5 --set solver.unknowns=metal", code=3)
    for setting in ("solver.method=born", "solver.bounds=[0,1]", "solver.unknowns=[metal,chi]"):
        with pytest.raises(InputError, match="metal"):
            api.invert(api.load_config("disc.yaml", ["solver.unknowns=metal", setting]), "d.h5")


@pytest.mark.slow
def test_a_run_that_has_lost_its_way_gives_up(monkeypatch):
    data = scan(metal.BAR, 1.5e9, views=12)[0]
    config = {
        "grid": SMALL | {"shape": [14, 11], "spacing": 0.005},
        "solver": {"bounds": [0, 0.01]},
    }
    monkeypatch.setattr(conclusion, "find_cause", lambda *_, **__: None)
    monkeypatch.setattr(inversion, "find_cause", lambda *_, **__: None)
    patient = api.invert(config, data)
    monkeypatch.setattr(trust, "MOST_WORK", 1)
    brief = api.invert(config, data)
    assert patient.exit_code == brief.exit_code == 3
    assert len(brief.history["stage"]) < len(patient.history["stage"]) / 2


def test_only_a_body_that_echoes_is_first_tried_as_metal():
    around, k = ring(24, 0.7), 300
    field = cylinder_field(k, 0.03, 0.02, np.zeros(2), around, around)
    weak = api.from_arrays(around, around, scattered=field[None], wavenumbers=[k])
    for data, echoes in (weak, False), (scan(metal.BAR, 1.5e9, views=6)[0], True):
        problem = pose(api.load_config({"grid": SMALL}), data).problem
        assert rival._may_reflect(problem.frequencies[0]) == echoes


def test_far_fields_focus_where_the_exact_ones_do():
    data = scan(metal.BAR, 1.5e9, views=18)[0].measurements
    points = api.load_config({"grid": WHOLE}).grid.build().points()
    lowest = data.scattered[0], data.survey, data.wavenumbers[0], points
    np.testing.assert_allclose(focus(*lowest, far=True), focus(*lowest), atol=1e-3)
