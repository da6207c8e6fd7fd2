"""A function that yields images, as a solver with `start` and `step`."""

import logging
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np

from dctmc_cli.appraisal.verdict import judge
from dctmc_cli.errors import InputError
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS, State, concluded
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import is_tensor
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.plugins.plugin import Plugin
from dctmc_cli.plugins.problem import SolverProblem
from dctmc_cli.problem.problem import Image, Problem

log = logging.getLogger(__name__)

#: The history's name for each of a plug-in's iterates.
STAGE = "plug-in"


@dataclass(frozen=True, eq=False, kw_only=True)
class PluginState(State):
    """After `steps` images. The `seconds` are those spent inside the plug-in, and no others."""

    steps: int = 0
    seconds: float = 0.0


def _parted(iterate: Any) -> tuple[Any, float | None]:
    """The image, on the host, and its misfit if the plug-in states that."""
    stated = isinstance(iterate, tuple) and len(iterate) == 2 and not np.ndim(iterate[1])
    parts = iterate if stated else (iterate, None)
    image, misfit = (fetched(part) if is_tensor(part) else part for part in parts)
    return image, None if misfit is None else float(misfit)


class PluginSolver:
    """A generator cannot be stored, so a resumed run calls the function again, and passes over the
    images that its state has counted."""

    def __init__(
        self,
        problem: Problem,
        plugin: Plugin,
        options: Mapping[str, Any] | None,
        iterations: int | None,
    ) -> None:
        self.problem, self.plugin, self.iterations = problem, plugin, iterations
        self._keywords, self._handed = plugin.keywords(options), SolverProblem(problem, iterations)
        self._images: Iterator[tuple[Any, float | None]] | None = None

    def start(self) -> PluginState:
        return PluginState(image=self.problem.image_of(self.problem.start_model()), stage="start")

    def _given(self) -> Iterator[Any]:
        """What it yields, and then what it returns."""
        found = self.plugin.function(self._handed, **self._keywords)
        if not isinstance(found, Iterator):
            yield found
        elif (last := (yield from cast(Generator[Any, None, Any], found))) is not None:
            yield last

    def _model(self, given: Any) -> Model:
        try:
            if given is None:
                raise InputError("it has given None; end it with `yield chi`")
            return self.problem.operator.model(given).mapped(lambda field: field.astype(float))
        except InputError as error:
            raise InputError(f"the solver {self.plugin.name} gives no image: {error}") from None

    def step(self, state: PluginState) -> PluginState:
        with self.plugin.running():
            if self._images is None:
                self._images = map(_parted, islice(self._given(), self.iterations))
                next(islice(self._images, state.steps, state.steps), None)
            began = time.perf_counter()
            iterate = next(self._images, None)
            state = replace(state, seconds=state.seconds + time.perf_counter() - began)
        if iterate is None:
            return replace(state, **vars(self._judged(state)))
        model, misfit, steps = self._model(iterate[0]), iterate[1], state.steps + 1
        if not all(np.isfinite(values).all() for values in (*model.values(), misfit or 0)):
            reason = f"iterate {steps} of {self.plugin.name} holds NaN or infinity"
            return replace(state, status="diverged", reason=reason, accounted=True)
        model = self.problem.unknowns.nearest(model)
        image = Image(model, state.image.misfit, np.arange(self.problem.grid.size))
        image = self.problem.measured(image)[0] if misfit is None else replace(image, misfit=misfit)
        return replace(state, image=image, stage=STAGE, steps=steps)

    def _judged(self, state: PluginState) -> State:
        """The last image is simulated afresh, so the verdict owes nothing to a stated misfit."""
        problem = self.problem
        if "start" not in vars(self._handed) and problem.plan.starts != ("empty",):
            log.warning("%s does not use the start: it never reads problem.start", self.plugin.name)
        # The first solve says how accurate the second has to be.
        rough = problem.measured(state.image)[0]
        image, misfits = problem.measured(replace(rough, misfit=rough.misfit / 10))
        verdict = judge(problem, image, misfits)
        cut_off = state.steps == self.iterations and not verdict.explained
        return concluded(image, OUT_OF_ITERATIONS if cut_off else verdict)
