"""A first-order descent that fits the instrument along with the image.

Its state holds the parameters of both, so a checkpoint does too. Gains that have a closed form are
eliminated inside each evaluation. The other blocks are fitted again between the steps, and the
descent goes on from its image, with all that it has learnt. Whatever method was chosen then takes
over the corrected data: `fast` takes this descent as its first.

Where the plan leaves open whether the sample absorbs, the descent begins without. If its residual
shows absorption, it begins again with a complex image.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.corrections import Calibration, Correction
from dctmc_cli.instrument.first import first_values
from dctmc_cli.instrument.fit import Fitted, InstrumentFit
from dctmc_cli.instrument.kinds import planned_instrument
from dctmc_cli.instrument.model import Values
from dctmc_cli.instrument.projection import PROJECTIONS
from dctmc_cli.instrument.sample import draw_sample
from dctmc_cli.instrument.selection import is_promising, selected, with_displacing
from dctmc_cli.inverse.absorption import absorbs
from dctmc_cli.inverse.descent.schedule import Iterate, Opening
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.linear.starts import GUESSES
from dctmc_cli.inverse.solver import State
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import ROUGH, Image, Problem

#: While a block that is not eliminated keeps moving, it is fitted again every INTERVAL steps.
INTERVAL = 3
#: The instrument has moved if a new fit leaves under MOVED of the residual's energy.
MOVED = 0.9
#: The same for a flexible filter, most of whose error the image hides.
FLEXIBLE_MOVED = 0.99
#: The same at a descent's end for a block that moves the transducers, which the image follows.
HIDDEN_MOVED = 0.95
#: A descent that has ended is taken up again at most RESUMPTIONS times.
RESUMPTIONS = 8
#: The descent starts anew at most RESTARTS times, to put a displaced sample back.
RESTARTS = 2
#: A block that filters each shot's field is fitted on SAMPLED_SHOTS shots.
SAMPLED_SHOTS = 12
#: Absorption is looked for at the end, and after these steps on subsets. By the end a real image
#: may have learnt to mimic it, by scattering light past a lens.
ABSORPTION_STEPS = 1, 2


@dataclass(frozen=True, eq=False, kw_only=True)
class JointState(State):
    """The blocks' `values`, as pairs of a name and an array, and the `descent` at its `iterate`.

    Attributes:
        left_out: The entries that screening has found to be no measurements.
        wait: The steps until the instrument is next fitted; None for the descent's end.
        settled: Whether both the image and the instrument have come to rest.
        steps: Those so far, over all the descents.
    """

    values: tuple[tuple[str, Array], ...]
    left_out: Array | None = None
    descent: Stage | None = None
    iterate: Iterate | None = None
    wait: int | None = None
    resumptions: int = 0
    restarts: int = 0
    settled: bool = False
    steps: int = 0


class JointDescent:
    """For a `problem` that holds the data as they were recorded."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.plan = problem, problem.plan
        self.instrument = planned_instrument(problem.loss.measurements, self.plan)
        self._filters = tuple(n for n, block in self.instrument.blocks.items() if block.filters)
        self._others = tuple(n for n in self.instrument.blocks if n not in self._filters)
        self._stages: tuple[object, Stages] | None = None

    def correction(self, state: JointState) -> Correction:
        return self.instrument.correction(dict(state.values))

    def correction_for(self, image: Image) -> Correction:
        """The instrument that best explains the data with that image, which is held."""
        state = replace(self.start(), image=image)
        stage = Stage("gradient", image.voxels, len(self.stages(state).frequencies))
        for _ in range(RESUMPTIONS):
            state, moved = self._refitted(state, stage, ended=True)
            if not moved:
                break
        return self.correction(state)

    def _projection(self, values: Values) -> str | None:
        """The largest block in use that the loss can eliminate.

        Subsets see too few shots for that, and steps on rows leave the gains free by themselves.
        """
        usable = self.problem.loss.linear and self.plan.curvature == "gradient"
        return next((name for name in reversed(PROJECTIONS) if usable and name in values), None)

    def stages(self, state: JointState) -> Stages:
        """For the data as the state's instrument corrects them."""
        whole = self.problem.suited_to(state.image.chi)
        values, known = self._stages or (None, None)
        if (
            not known
            or values is not state.values
            or known.problem.unknowns.parts != whole.unknowns.parts
        ):
            correction = self.correction(state)
            data = correction.applied(self.instrument.data)
            if state.left_out is not None:
                data = replace(data, scattered=np.where(state.left_out, np.nan, data.scattered))
            gains = isinstance(correction, Calibration) and correction.has_channel_gains
            problem = whole.with_data(data, gains_fitted=gains)
            if name := self._projection(dict(state.values)):
                settings = {
                    item.name: getattr(problem.loss, item.name) for item in fields(problem.loss)
                }
                problem = replace(problem, loss=PROJECTIONS[name](**settings))
            self._stages = state.values, (known := Stages(problem))
        return known

    def start(self) -> JointState:
        values, left_out = first_values(self.instrument, self.problem), None
        if self.plan.screen and not self.plan.screens_first:
            corrected = self.instrument.correction(values).applied(self.instrument.data)
            kept = self.plan.screen(corrected)[0]
            left_out = np.isnan(kept.scattered) & ~np.isnan(corrected.scattered)
        image = Image.unfitted(self.problem.start_model())
        state = JointState(
            image=image, stage="start", values=tuple(values.items()), left_out=left_out
        )
        if not self.plan.uses("joint-descent"):
            return replace(state, settled=True)
        return replace(state, image=self.stages(state).problem.image_of(image.model))

    def step(self, state: JointState) -> JointState:
        new = self._stepped(state)
        return replace(new, steps=state.steps + (not new.settled))

    def _stepped(self, state: JointState) -> JointState:
        if state.descent is None or state.iterate is None:
            return self._begin(state)
        stage, iterate = state.descent, state.iterate
        ended = self.stages(state).finished(stage, iterate)
        early = self.plan.subsetting and iterate.steps in ABSORPTION_STEPS
        if (ended or early) and self._shows_absorption(state):
            return self._begin(replace(self.start(), image=self._first_image(absorbing=True)))
        if ended or state.wait == 0:
            state, moved = self._refitted(state, stage, ended)
            if ended and not (moved and state.resumptions < RESUMPTIONS):
                return self._regauged(state) or replace(state, settled=True)
            state = replace(state, wait=self._wait(state) if moved else None)
            state = replace(state, resumptions=state.resumptions + ended)
            # A rung that is done is followed by a fresh evaluation anyway.
            if moved and (ended or not iterate.done):
                iterate = self.stages(state).resume(stage, iterate)
        stage, iterate = self.stages(state).advance(stage, iterate)
        wait = None if state.wait is None else state.wait - 1
        return self._at(replace(state, wait=wait), self.plan.joint_stage, stage, iterate)

    def _shows_absorption(self, state: JointState) -> bool:
        problem = self.stages(state).problem
        filtered = any(name in self._filters for name, _ in state.values)
        return problem.may_absorb and absorbs(problem, state.image, filtered)

    def _regauged(self, state: JointState) -> JointState | None:
        """A new descent to put the sample back, if the instrument has displaced it."""
        blocks = self.instrument.blocks
        found = ((name, blocks[name].regauged(values)) for name, values in state.values)
        changed = {name: values for name, values in found if values is not None}
        if not changed or state.restarts == RESTARTS:
            return None
        state = replace(state, values=tuple((dict(state.values) | changed).items()))
        image = self._first_image(absorbing=np.iscomplexobj(state.image.chi))
        return self._begin(replace(state, image=image, resumptions=0, restarts=state.restarts + 1))

    def _first_image(self, absorbing: bool) -> Image:
        model = self.problem.start_model()
        absorption = {"absorption": model.field("absorption")} if absorbing else {}
        return Image.unfitted(model.with_fields(**absorption))

    def _at(self, state: JointState, name: str, stage: Stage, iterate: Iterate) -> JointState:
        image = self.stages(state).image(stage, iterate)
        return replace(state, image=image, stage=name, descent=stage, iterate=iterate)

    def _begin(self, state: JointState) -> JointState:
        stages, model = self.stages(state), state.image.model
        training = all(0 < f.held_count < f.count for f in stages.frequencies)
        stage, opening = stages.on_grid(model.chi, training), self.plan.joint_stage
        if (start := stages.starts[0]) in GUESSES:
            model, opening = Model.of(GUESSES[start](stages.problem)), start
        iterate = stages.begin(stage, Opening(model))
        return self._at(replace(state, wait=self._wait(state)), opening, stage, iterate)

    def _wait(self, state: JointState) -> int | None:
        """Where each shot is dear, only the filters are fitted before the end, on a few shots."""
        if self.plan.subsetting:
            # Without the complex field, a filter can make up for an image that is still too faint.
            return 1 if self._filters and self.problem.loss.linear else None
        values = dict(state.values)
        lagging = set(values) - set(PROJECTIONS if self._projection(values) else ())
        return INTERVAL if lagging else None

    def _fit(self, state: JointState, stage: Stage, shots: Array | None) -> InstrumentFit:
        """On those shots or all, at the frequencies that the descent has reached."""
        problem, raw = self.stages(state).problem, self.instrument.data
        used, image = problem.loss.measurements, state.image
        columns = slice(None) if shots is None else shots
        predicted = problem.predict(image) if shots is None else problem.predict_shots(image, shots)
        recorded = _total(raw, columns, raw.scattered[:, :, columns])
        recorded[np.isnan(used.scattered[:, :, columns])] = np.nan
        recorded[used.wavenumbers.real > problem.frequencies[stage.frequencies - 1].k.real] = np.nan
        ideal = _total(used, columns, predicted)
        held_out, channels = problem.loss.held_out, self.instrument.has_channels
        sample = draw_sample(recorded, ideal, used, shots, held_out, channels)
        drawn = sample.shots

        # To name the sample here would be a reference cycle, which keeps its fields and the image.
        def simulate(survey: Survey) -> Array:
            other = replace(used, survey=survey)
            return _total(other, columns, problem.with_data(other).predict_shots(image, drawn))

        sample = replace(sample, simulate=simulate)
        return InstrumentFit(self.instrument, sample, self.problem.loss, dict(state.values))

    def _sampled_fit(self, state: JointState, stage: Stage) -> InstrumentFit:
        data = self.stages(state).frequencies[-1]
        shots = data.sources[~data.held_out_shots]
        return self._fit(state, stage, np.sort(shots[evenly(len(shots), SAMPLED_SHOTS)]))

    def _floor(self, state: JointState, fit: InstrumentFit) -> float:
        """The mean square residual that the propagator's own error leaves."""
        sample, problem = fit.sample, self.problem
        direct = direct_fields(sample.survey.subset(sample.shots), sample.wavenumbers)
        power = problem.loss.share * np.mean(np.abs(sample.at_entries(sample.ideal - direct)) ** 2)
        return float(problem.operator.error(state.image.chi) ** 2 * power)

    def _refitted_filters(
        self, state: JointState, stage: Stage, fit: InstrumentFit, ended: bool
    ) -> Values | None:
        """From a `fit` on a few shots, with the other blocks held; None if they have not moved."""
        values, blocks, others = dict(state.values), self.instrument.blocks, self._others
        data = self.stages(state).frequencies[-1]
        waiting = tuple(n for n in self._filters if blocks[n].flexible and n not in values)
        chosen = selected(fit, values, others + waiting)
        floor, noise = self._floor(state, fit), (data.level * data.rms) ** 2
        hopeful = waiting and chosen.unseen - noise > floor
        if hopeful and is_promising(fit, chosen, waiting, floor):
            larger = selected(fit, chosen.values, others)
            chosen = larger if chosen.unseen - larger.unseen > floor else chosen
        if ended:
            chosen = with_displacing(fit, chosen, floor, noise)
        new = fit.fit(chosen.values, others)
        if any(blocks[name].per_shot for name in new.values):
            fit = self._fit(state, stage, None)
            new = fit.fit(new.values, tuple(n for n in blocks if not blocks[n].per_shot))
        flexible = any(blocks[name].flexible for name in new.values)
        moved = _has_moved(fit.judged(values), new, FLEXIBLE_MOVED if flexible else MOVED)
        return new.values if moved else None

    def _refitted(self, state: JointState, stage: Stage, ended: bool) -> tuple[JointState, bool]:
        """With the instrument fitted to the image, and whether that has moved it.

        Blocks join only once the descent has ended, lest they take the place of what the image has
        yet to explain. A filter cannot do that, and blurs the image for as long as it is wrong.
        """
        values, blocks = dict(state.values), self.instrument.blocks
        few = self._sampled_fit(state, stage) if self._filters else None
        if few and (found := self._refitted_filters(state, stage, few, ended)) is not None:
            return replace(state, values=tuple(found.items())), True
        wanted = tuple(n for n in self._others if n in values or not blocks[n].needs_estimate)
        if not wanted or (self.plan.subsetting and not ended):
            return state, False
        if few and not values.keys() & wanted:
            # A few shots show whether it is worth simulating them all.
            at, floor = few.for_testing().judged(values), self._floor(state, few)
            if not is_promising(few, at, wanted, floor):
                return state, False
        fit = self._fit(state, stage, None)
        eliminated = PROJECTIONS if self._projection(values) else ()
        before = fit.fit(values, tuple(name for name in values if name not in eliminated))
        chosen = selected(fit, before.values, self._filters) if ended else before
        new = fit.fit(chosen.values, self._filters)
        # An image takes up most of what wrong positions do, so they converge by small gains.
        hidden = ended and state.image.misfit > ROUGH and any(blocks[n].moves for n in new.values)
        moved = _has_moved(before, new, HIDDEN_MOVED if hidden else MOVED)
        if moved or (ended and not self.plan.subsetting):
            state = replace(state, values=tuple(new.values.items()))
        return state, moved


def _total(data: Measurements, shots: Array | slice, scattered: Array) -> Array:
    return scattered + direct_fields(data.survey.subset(shots), data.wavenumbers)


def _has_moved(before: Fitted, after: Fitted, share: float) -> bool:
    return after.seen < share * before.seen
