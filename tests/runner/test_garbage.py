"""A run leaves no arrays in reference cycles. The command line seldom collects those, so they would
pile up over a long run or a sweep."""

import gc

import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.problem.problem import Problem

SAMPLES = ROOT / "tests" / "samples" / "format1"


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    ["solver.method=born", "calibration.fit=[gains]", f"solver.prior={SAMPLES / 'prior.h5'}"],
    ids=["linear", "instrument", "learned prior"],
)
def test_a_run_frees_its_problem_without_a_collection(setting, tmp_path):
    config = api.load_config(SAMPLES / "cylinders.yaml", [setting])
    data = api.simulate(config)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert api.invert_to_file(config, data, tmp_path / "result.h5").chi.any()
        gc.collect()
        kept = sum(type(own) is Problem for own in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not kept
