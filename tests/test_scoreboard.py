"""A few scenes of the scoreboard, held to their errors and to their counts of forward solves.

A forward solve is one set-up of I − DΓ, or one factorization of the stencil, for all its shots.
The limits stand about a fifth above what is reached. Lower them after an improvement.
"""

import pytest
from conftest import ROOT

from dctmc_cli import api
from dctmc_cli.appraisal.cycles import skips_cycles
from dctmc_cli.propagators.finite_difference.mesh import Mesh
from dctmc_cli.propagators.volume_integral.scatterer import Scatterer
from dctmc_cli.runner.setup.posing import pose

#: The largest error, and the most forward solves.
LIMITS = {
    "ring-blocks-2.2rad-1%": (0.055, 45),
    "plane-waves-blobs--0.5rad-1%": (0.016, 40),
    "planes-blocks-1.5rad-0.1%": (0.15, 35),
    "sphere-ball--0.8rad-0.3%": (0.115, 55),
    "paper-small": (0.002, 65),
}
QUICK = "ring-blocks-2.2rad-1%", "sphere-ball--0.8rad-0.3%"


def scene(name, seed=1):
    if name == "paper-small":
        config = {"target": {"kind": "small", "contrast": 1.75}, "noise": {"level": 0.001}}
        return config, api.simulate(api.load_config(config))
    from scenes import RECIPES, draw

    return draw(next(recipe for recipe in RECIPES if recipe.name == name), seed)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in LIMITS]
)
def test_a_scene_is_solved_as_well_and_as_cheaply_as_ever(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "runs" / "benchmark")
    (config, data), solves = scene(name), []

    def counted(function):
        return lambda *given: solves.append(1) or function(*given)

    monkeypatch.setattr(Scatterer, "__init__", counted(Scatterer.__init__))
    monkeypatch.setattr(Mesh, "factorize", counted(Mesh.factorize))
    result = api.invert(api.load_config(config), data)
    error = result.eta_chi / result.data.truth.error(0 * result.chi)
    assert result.status == "converged"
    assert error <= LIMITS[name][0] and len(solves) <= LIMITS[name][1], (error, len(solves))


@pytest.mark.parametrize("seed", [31, 109, 113])
def test_a_phase_that_unwraps_the_wrong_way_does_not_condemn_the_true_image(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "runs" / "benchmark")
    config, data = scene("wide-ring-ball-7rad-1%", seed)
    (frequency,) = pose(api.load_config(config), data).problem.frequencies
    assert frequency.travel_times.phase.min() < -3.2
    assert not skips_cycles(frequency, data.truth.chi.ravel())
