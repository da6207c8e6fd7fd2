"""Gauss-Newton steps on the instrument's parameters, with an image's prediction held.

They minimise ‖recorded − instrument(ideal)‖²/variance + ‖θ/deviation‖² within each block's gauge,
where the variance is that of the residual itself. The norm is the problem's own loss, so a
recording with no phase has no say in one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from dctmc_cli.instrument.model import Instrument, Values
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array
from dctmc_cli.problem.loss import Comparison, Entries, Loss
from dctmc_cli.problem.stopping import Progress, Stopping

#: A step's gain is the share of the mean square residual that it removes.
STOPPING = Stopping(steps=8, gain=0.02, idle=1, patient=True)
#: A step that does not lower the loss is halved at most HALVINGS times.
HALVINGS = 4
#: The relative residual at which a step's conjugate gradients end, and the most that they take.
CG_TOLERANCE, CG_STEPS = 1e-3, 300
#: DAMPING·diag(JᴴJ) is added to JᴴJ, which is singular where several blocks do the same.
DAMPING = 1e-6


@dataclass(frozen=True, eq=False)
class Fitted:
    """The blocks' `values`, with the mean square residual of the entries `seen` and `unseen`."""

    values: Values
    seen: float
    unseen: float


class InstrumentFit:
    """On a `sample` whose ideal field was simulated with the `simulated` values."""

    def __init__(
        self, instrument: Instrument, sample: Sample, loss: Loss, simulated: Values
    ) -> None:
        self.instrument = instrument
        self.sample = sample
        self.loss = loss
        self.simulated = simulated
        self._designs: dict[str, sparse.csr_array] = {}
        errors = instrument.data.errors if loss.weighted else None
        weights = 1.0 if errors is None else 1 / errors[sample.entries]
        # Every frequency counts alike, whatever the pulse's spectrum.
        power = sample.frequency_sums(np.abs(weights * sample.recorded) ** 2)
        power /= np.maximum(sample.frequency_sums(np.ones(len(sample.recorded))), 1)
        self._scales = weights / np.sqrt(np.where(power > 0, power, 1))[sample.entries[0]]
        ones = np.ones(len(sample.recorded), bool)
        # The whole total field stands for Φ.
        self._totals = Entries(sample.recorded, 0 * sample.recorded, ones, sample.held_out)

    def for_testing(self) -> "InstrumentFit":
        """The same with all of the sample's tests held out."""
        sample = replace(self.sample, held_out=self.sample.tests)
        other = InstrumentFit(self.instrument, sample, self.loss, self.simulated)
        other._designs = self._designs
        return other

    def _design(self, name: str) -> sparse.csr_array:
        if name not in self._designs:
            self._designs[name] = self.instrument.blocks[name].design(self.sample)
        return self._designs[name]

    def _parts(self, values: Values) -> tuple[Array, Array]:
        """The ideal field through the blocks that filter it, and the others' gain (n,)."""
        field, logs = self.sample.ideal, np.zeros(len(self.sample.recorded), complex)
        for name, block in self.instrument.blocks.items():
            # What moves the transducers is part of the ideal field already.
            earlier = self.simulated.get(name, 0.0) if block.moves else 0.0
            if not np.any(change := values.get(name, 0.0) - earlier):
                continue
            if block.filters:
                field = block.filtered(np.asarray(change), self.sample, field)
            else:
                logs += self._design(name) @ change
        return field, np.exp(logs)

    def model(self, values: Values) -> Array:
        """What the instrument would record (n,)."""
        field, gains = self._parts(values)
        return gains * self.sample.at_entries(field)

    def _compared(self, model: Array) -> Comparison:
        residual, slope = self.loss.compare(self._totals, model)
        return Comparison(self._scales * residual, self._scales * slope)

    def judged(self, values: Values, model: Array | None = None) -> Fitted:
        with np.errstate(all="ignore"):
            power = (
                np.abs(self._compared(self.model(values) if model is None else model).residual) ** 2
            )
        held = self.sample.held_out
        seen = float(np.mean(power[~held]))
        return Fitted(values, seen, float(np.mean(power[held])) if held.any() else seen)

    def joined(self, values: Values, names: list[str]) -> Values:
        """With the named blocks too, from their closed forms if any, and else from zero."""
        blocks, values = self.instrument.blocks, dict(values)
        new = [name for name in names if name not in values]
        values |= {name: np.zeros(blocks[name].size) for name in new}
        # The basic blocks come last, to take up what the others' gauges leave.
        for name in [*new, *(name for name in values if blocks[name].basic)]:
            others = {key: parameters for key, parameters in values.items() if key != name}
            if self.loss.linear or blocks[name].basic:
                solved = blocks[name].solved(self.sample, self.model(others))
                if solved is not None:
                    values[name] = np.where(self._informed(name), solved, values[name])
        return self.instrument.ordered(values)

    def _informed(self, name: str) -> Array:
        """Which of a block's parameters (size,) act on any entry of the sample."""
        design = self._design(name)
        return np.bincount(design.indices, minlength=design.shape[1]) > 0

    def _jacobian(self, values: Values, free: list[str]) -> tuple[sparse.csr_array, Comparison]:
        (field, gains), sample, columns = self._parts(values), self.sample, []
        model = gains * sample.at_entries(field)
        compared = self._compared(model).without(sample.held_out)
        for name in free:
            if (block := self.instrument.blocks[name]).filters:
                slopes = block.slopes(sample, field)
                numbers, entries = (
                    np.concatenate(
                        [sample.at_entries(np.broadcast_to(p, field.shape)) for p in side]
                    )
                    for side in zip(*slopes, strict=True)
                )
                rows, shape = np.tile(np.arange(len(model)), len(slopes)), (len(model), block.size)
                columns.append(sparse.csr_array((gains[rows] * entries, (rows, numbers)), shape))
            else:
                columns.append(sparse.diags_array(model) @ self._design(name))
        jacobian = sparse.diags_array(compared.slope) @ sparse.hstack(columns, format="csr")
        return jacobian if np.iscomplexobj(compared.residual) else jacobian.real, compared

    def _step(self, at: Fitted, free: list[str]) -> list[Array]:
        """The change of each of the `free` blocks' parameters."""
        blocks = [self.instrument.blocks[name] for name in free]
        jacobian, compared = self._jacobian(at.values, free)
        normal = (jacobian.conj().T @ jacobian).real.tocsr()
        deviations = np.concatenate([np.broadcast_to(b.deviation(), b.size) for b in blocks])
        # A parameter that no entry informs is left where it is.
        prior = (normal.diagonal() > 0) * at.seen / 2 / deviations**2
        downhill = (jacobian.conj().T @ compared.residual).real
        downhill -= prior * np.concatenate([at.values[name] for name in free])
        extra = prior + DAMPING * normal.diagonal() + (normal.diagonal() == 0)
        gauges = [block.gauge(set(at.values)) for block in blocks]
        empty = [sparse.csc_array((block.size, 0)) for block in blocks]
        held = sparse.block_diag(
            [e if g is None else g for g, e in zip(gauges, empty, strict=True)], "csr"
        )

        across = held.T.tocsr()

        def gauged(change: Array) -> Array:
            return change - held @ (across @ change)

        diagonal = normal.diagonal() + extra
        system = LinearOperator(normal.shape, lambda x: gauged(normal @ x + extra * x), dtype=float)
        inverse = LinearOperator(normal.shape, lambda x: gauged(x / diagonal), dtype=float)
        change = cg(system, gauged(downhill), rtol=CG_TOLERANCE, maxiter=CG_STEPS, M=inverse)[0]
        return np.split(change, np.cumsum([block.size for block in blocks])[:-1])

    def fit(self, values: Values, frozen: tuple[str, ...] = (), once: bool = False) -> Fitted:
        """From those values, of which the `frozen` blocks' stay. No step raises the loss.

        With `once`, it takes a single step.
        """
        at, free = self.judged(values), [name for name in values if name not in frozen]
        progress = Progress(done=not (free and np.isfinite(at.seen)))
        while not (progress.done or (once and progress.steps)):
            changes = dict(zip(free, self._step(at, free), strict=True))
            for length in 0.5 ** np.arange(HALVINGS + 1):
                moved = {name: at.values[name] + length * changes[name] for name in free}
                if (new := self.judged(at.values | moved)).seen < at.seen:
                    break
            else:
                break
            at, progress = new, STOPPING.stepped(progress, new.seen, 1 - new.seen / at.seen)
        return at
