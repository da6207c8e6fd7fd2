"""One rival method on one problem: `python rivals.py PROBLEM.npz METHOD SETTING SECONDS`.

Prints [[seconds, η_χ], ...] as JSON. The truth is used for that record only. Other packages
run under their own environment's Python, and are imported only when asked for.
"""

import contextlib
import json
import logging
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from waveform import frequency_domain, time_domain

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.inverse.descent.objectives import DataMisfit, Fit, Term
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.model import fields
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import column_energy
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.loss import Loss
from dctmc_cli.problem.problem import Problem


class TimeIsUp(BaseException):
    """Not an Exception, so that no handler inside a rival swallows it."""


def _time_is_up(*_: object) -> None:
    raise TimeIsUp


class Record:
    def __init__(self, truth: Array, seconds: float) -> None:
        self.truth, self.seconds = truth, seconds
        self.peak = np.abs(truth).max()
        self.trace: list[tuple[float, float]] = []

    def begin(self) -> None:
        """Start the clock. An alarm stops it, as one forward solve can outlast the whole limit."""
        self.start = time.perf_counter()
        self(np.zeros_like(self.truth))
        signal.signal(signal.SIGALRM, _time_is_up)
        # It repeats, since a callback from compiled code swallows whatever is raised in it.
        signal.setitimer(signal.ITIMER_REAL, self.seconds, 1)

    def __call__(self, chi: Array) -> None:
        error = np.sqrt(np.mean((chi.real.ravel() - self.truth.ravel()) ** 2)) / self.peak
        self.trace.append((time.perf_counter() - self.start, float(error)))


class Model:
    """Our forward model with all its savings: compressed transducers, and warm-started solves."""

    def __init__(self, given: Any) -> None:
        shape = given["truth"].shape
        survey = Survey(given["sources"], given["detectors"], bool(given["plane_waves"]))
        data = Measurements(survey, given["wavenumbers"], given["scattered"])
        operator = ForwardOperator(Grid(shape, 1.0, (0.0,) * len(shape)), survey, data.wavenumbers)
        blank = Unknowns(fields.Model.of(np.zeros(operator.grid.size)))
        problem = Problem(operator, Loss(data, float(given["noise"])), blank)
        self.size = problem.grid.size
        modes = Stages(problem).modes(Stage("plain", np.arange(self.size), 1), 0)
        self.objective = DataMisfit(modes, None)
        self.norm = np.sqrt(self.objective.empty)
        self.fit: Fit | None = None
        # Scaling by the illumination is the usual preconditioner of full-waveform inversion.
        illumination = column_energy(modes.detector.rows) * column_energy(modes.source.rows)
        self.scale = self.norm / np.sqrt(illumination)

    def linearize(self, scaled: Array) -> Term:
        chi = self.scale * scaled
        fit = self.objective.fit(chi, 1e-5, self.fit)
        (term,), self.fit = self.objective.terms(chi, 1e-5, fit)
        return Term(term.left, term.right * self.scale / self.norm, term.residual / self.norm)


def _adjoint(term: Term, core: Array) -> Array:
    return np.einsum("qn,qn->n", core.conj().T @ term.left, term.right).real


def lbfgs(given: Any, setting: str, record: Record) -> None:
    """Adjoint-state L-BFGS, `free` or told that χ is `positive`."""
    record.begin()
    model = Model(given)

    def misfit(scaled: Array) -> tuple[float, Array]:
        term = model.linearize(scaled)
        return float(np.linalg.norm(term.residual) ** 2), -2 * _adjoint(term, term.residual)

    optimize.minimize(
        misfit,
        np.zeros(model.size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0 if setting == "positive" else -np.inf, np.inf),
        callback=lambda scaled: record(model.scale * scaled),
        options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
    )


def regpy(given: Any, setting: str, record: Record) -> None:
    """RegPy's IRGNM around our forward model, its weight falling by the factor `setting` a step."""
    from regpy.hilbert import L2
    from regpy.operators import Operator
    from regpy.solvers import Setting
    from regpy.solvers.nonlinear.irgnm import IrgnmCG
    from regpy.vecsps import NumPyVectorSpace

    logging.disable(logging.WARNING)
    record.begin()
    model = Model(given)
    data = model.objective.modes.core / model.norm

    class Scattering(Operator):
        def _eval(self, x: Array, differentiate: bool = False, **_: Any) -> Array:
            self.term = model.linearize(x)
            return data - self.term.residual

        def _derivative(self, x: Array, **_: Any) -> Array:
            return self.term.left @ (self.term.right * x).T

        def _adjoint(self, y: Array, **_: Any) -> Array:
            return _adjoint(self.term, y)

    operator = Scattering(NumPyVectorSpace((model.size,)), NumPyVectorSpace(data.shape, complex))
    for scaled, _ in IrgnmCG(
        Setting(operator, L2, L2), data, regpar=10.0, regpar_step=float(setting)
    ):
        record(model.scale * scaled)


def _eispy2d(given: Any, record: Record, make: Callable[[Any, Any], Any]) -> None:
    """eispy2d states the same target, geometry and noise, and makes the data with its own model."""
    from eispy2d.core import configuration, inputdata, result
    from eispy2d.discretization.richmond import Richmond
    from eispy2d.solvers.forward.mom_cg_fft import MoM_CG_FFT
    from eispy2d.utils.stopcriteria import StopCriteria

    truth = given["truth"].T
    setup = configuration.Configuration(
        name="race",
        number_measurements=len(given["detectors"]),
        number_sources=len(given["sources"]),
        observation_radius=float(np.linalg.norm(given["detectors"][0])),
        wavelength=float(2 * np.pi / given["wavenumbers"][0]),
        image_size=[float(n) for n in truth.shape],
        wavelength_unit=False,
        perfect_dielectric=True,
    )
    data = inputdata.InputData(
        name="race",
        configuration=setup,
        resolution=truth.shape,
        rel_permittivity=1 + 4 * np.pi * truth,
    )
    MoM_CG_FFT(1e-6).solve(data, noise=100 * float(given["noise"]))
    result.Result.update_error = lambda self, _, contrast, **rest: record(contrast.T / (4 * np.pi))
    result.Result.last_error_message = lambda self, message: message
    record.begin()
    solver = make(MoM_CG_FFT(1e-3), StopCriteria(max_iterations=10**6))
    solver.solve(data, Richmond(setup, truth.shape), print_info=False)


def distorted_born(given: Any, setting: str, record: Record) -> None:
    """eispy2d's DBIM, with `setting` conjugate-gradient steps as its regularisation."""
    from eispy2d.solvers.inverse.dbim import DistortedBornIterativeMethod
    from eispy2d.solvers.inverse.regularization import ConjugatedGradient

    inner = ConjugatedGradient(int(setting))
    _eispy2d(
        given, record, lambda forward, stop: DistortedBornIterativeMethod(forward, inner, stop)
    )


def contrast_source(given: Any, setting: str, record: Record) -> None:
    """eispy2d's CSI, which has nothing to tune."""
    from eispy2d.solvers.inverse.csi import ContrastSourceInversion

    _eispy2d(given, record, lambda forward, stop: ContrastSourceInversion(stop, forward))


if __name__ == "__main__":
    path, method, setting, seconds = sys.argv[1:]
    arrays = dict(np.load(path))
    progress = Record(arrays["truth"], float(seconds))
    rivals = lbfgs, regpy, distorted_born, contrast_source, frequency_domain, time_domain
    methods = {rival.__name__: rival for rival in rivals}
    with contextlib.suppress(TimeIsUp), contextlib.redirect_stdout(sys.stderr):
        methods[method](arrays, setting, progress)
    signal.setitimer(signal.ITIMER_REAL, 0)
    print(json.dumps(progress.trace))
