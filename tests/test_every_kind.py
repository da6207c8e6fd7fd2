"""What must hold for the result of every kind of scan, on the scoreboard's small scenes."""

import importlib
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.runner.setup.posing import pose

sys.path.append(str(ROOT / "runs" / "benchmark"))
catalogue, counted = map(importlib.import_module, ("catalogue", "counted"))
SCENES = {scene.name: scene for scene in catalogue.board("quick") if scene.kind != "difference"}
#: One scene for each kind of field that a model can have, and for each equation.
QUICK = (
    *("ring-discs", "density-discs", "dispersive-discs", "metal-bar", "echoes-rods"),
    *("turning-disc", "dipoles-fat"),
)


def cases(quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in SCENES]


@cache
def result_of(name):
    return SCENES[name].draw(5).run()


def misfit_of(field, result):
    """By the formulas of the manual, from a field with no gaps."""
    data = result.calibrated.measurements
    measured, survey = ~np.isnan(data.scattered), data.survey
    recorded, field = np.nan_to_num(data.scattered), measured * field
    if result.data.relative:
        pulse = np.sum(field.conj() * recorded, (1, 2)) / np.sum(abs(field) ** 2, (1, 2))
        field = pulse[:, None, None] * field
    left = recorded - field
    if survey.measured == "amplitude":
        direct = measured * np.nan_to_num([survey.direct(k) for k in data.wavenumbers])
        left = abs(direct + recorded) - abs(direct + field)
    return np.linalg.norm(left) / np.linalg.norm(recorded)


@pytest.mark.parametrize("name", cases(QUICK))
def test_appraise_and_the_operator_reproduce_a_results_misfit(name, tmp_path):
    api.write_result(tmp_path / "result.h5", result_of(name))
    result = api.read_result(tmp_path / "result.h5")
    again = api.appraise(result.config, result.data, result)
    assert again.misfit == pytest.approx(result.misfit, rel=0.03, abs=1e-9)
    assert again.model == result.model
    operator = api.operator(result.config, result.calibrated)
    # On `auto` the operator is the volume integral, and most runs take the quicker stencil.
    fields = (
        own(result.model, 1e-5 * (result.misfit > 1e-4))
        for own in (operator, operator.within(np.inf))
    )
    # The misfit of echoes leaves out what the grid cannot have caused, and the formula does not.
    whole = misfit_of(np.nan_to_num(result.predicted), result) if result.data.relative else None
    misses = [abs(misfit_of(field, result) - (whole or result.misfit)) for field in fields]
    assert min(misses) < 0.05 * result.misfit + 1e-9


@pytest.mark.parametrize("name", cases(("dispersive-discs", "echoes-rods", "turning-disc")))
def test_the_order_of_the_sources_changes_no_image(name):
    result = result_of(name)
    data, measured = result.data, result.data.measurements
    order = np.random.default_rng(1).permutation(measured.survey.shape[1])
    survey = measured.survey.subset(order)
    shuffled = replace(measured, survey=survey, scattered=measured.scattered[..., order])
    picks = data.picks and replace(
        data.picks, times=data.picks.times[:, order], errors=data.picks.errors[:, order]
    )
    config = result.config | {"solver": result.config["solver"].copy()}
    if config["solver"]["constraint"] == "transparent":
        del config["solver"]["constraint"]
    other = api.invert(config, replace(data, measurements=shuffled, picks=picks, gather=None))
    if result.uncertainty is None:
        assert other.model == result.model
        return
    bars = np.linalg.norm(result.uncertainty)
    assert np.linalg.norm(other.chi - result.chi) <= max(0.1 * bars, 1e-9)
    assert np.linalg.norm(other.uncertainty - result.uncertainty) <= max(0.1 * bars, 1e-9)


@pytest.mark.parametrize("name", cases(("radar-own-picks",)))
def test_a_plan_is_made_without_solving_anything(name):
    result = result_of(name)
    with counted.counting() as tally:
        stages = pose(api.load_config(result.config), result.data).summary()["plan"]["stages"]
    # The stored config states what the data have decided on absorption.
    assert stages == [own for own in result.plan["stages"] if own != "absorption"]
    assert not any(tally.values())
