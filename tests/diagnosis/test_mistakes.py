"""When the data stay unexplained, the mistake that was made is named first."""

from dataclasses import replace

import numpy as np
import pytest
from scans import BALL, DISC, hiss

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.driver import Driver


def changed(change):
    return lambda scan: scan.data(scattered=change(scan.scattered(), scan))


def unequal(field, scan):
    return field * np.exp(0.3 * hiss((field.shape[1], 1), 1) + 0.3 * hiss((field.shape[2],), 2))


def in_centimetres(scan):
    return scan.data(survey=Survey(100 * scan.survey.sources, 100 * scan.survey.detectors))


def beside(scan):
    return replace(scan, center=(0.42 * scan.shape[0], *scan.center[1:])).data()


#: The data with a mistake, and what the first sentence must hold.
MISTAKES = {
    "convention": (changed(lambda field, _: field.conj()), "--time-convention"),
    "green": (changed(lambda field, s: field / (4 * np.pi * s.k**2)), "4πk² times too weak"),
    "four-pi": (changed(lambda field, _: 4 * np.pi * field), "4π times too strong"),
    "thousand": (changed(lambda field, _: field / 1000), "1000 times too weak"),
    "total": (changed(lambda field, s: field + s.direct()), "--total"),
    "exchanged": (changed(lambda field, _: field.mT), "exchanged"),
    "kilohertz": (lambda s: s.data(wavenumbers=s.k / 1000), "--frequency-unit"),
    "centimetres": (in_centimetres, "--length-unit"),
    "speed": (lambda s: s.data(wavenumbers=s.k * 1.05), "--wave-speed"),
    "gains": (changed(unequal), "gains"),
    "half": (changed(lambda field, _: field / 2), "2 times too weak"),
    "beside": (beside, "grid.center"),
}
QUICK = "convention", "green"


@pytest.mark.parametrize(
    "scan", [DISC, pytest.param(BALL, marks=pytest.mark.slow)], ids=["2D", "3D"]
)
@pytest.mark.parametrize(
    "mistake",
    [pytest.param(m, marks=[pytest.mark.slow] * (m not in QUICK)) for m in MISTAKES],
)
def test_a_mistake_is_named_first(scan, mistake):
    make, words = MISTAKES[mistake]
    result = api.invert(scan.config(), make(scan))
    assert result.status == "stagnated"
    assert words in result.reason.split(". ")[0], result.reason
    assert len(result.history["misfit"]) < 20


@pytest.mark.parametrize("scan", [DISC, BALL], ids=["2D", "3D"])
def test_without_a_mistake_the_same_scans_converge(scan):
    result = api.invert(scan.config(), scan.data())
    assert result.status == "converged" and scan.error(result) < 0.3


def test_a_linear_method_names_the_mistake_too():
    result = api.invert(DISC.config("solver.method=born"), MISTAKES["convention"][0](DISC))
    assert result.status == "stagnated" and "--time-convention" in result.reason.split(". ")[0]


@pytest.mark.parametrize("breakdown", [np.linalg.LinAlgError, ForwardSolveError])
def test_a_step_that_breaks_down_ends_the_run_with_its_image(cli, monkeypatch, breakdown):
    step = Driver.step

    def failing(self, state):
        if state.iteration == 4:
            raise breakdown("it did not converge")
        return step(self, state)

    monkeypatch.setattr(Driver, "step", failing)
    cli("simulate disc.yaml -o d.h5")
    summary = cli.json("invert disc.yaml --data d.h5 -o r.h5", code=3)
    assert summary["status"] == "diverged" and summary["misfit"] < 0.5


def test_elsewhere_it_is_a_message(cli, monkeypatch):
    def failing(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr("dctmc_cli.runner.experiment.simulation.simulate", failing)
    assert "could not be factorized" in cli("simulate disc.yaml -o d.h5", code=1).stderr
