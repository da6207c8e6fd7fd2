"""The two least-squares objectives of one frequency, and their Gauss-Newton factors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg

from dctmc_cli.data.modes import Modes
from dctmc_cli.data.noise import split_residual
from dctmc_cli.model.polarizability import polarizability_slope
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import row_gram
from dctmc_cli.operator.matrices import Scatterer


@dataclass(frozen=True, eq=False)
class Term:
    """A residual (p, q) that a change δχ (n,) lowers by left·diag(δχ)·rightᵀ.

    With missing pairs, `restrict` maps a change of the model to its measured part, which is
    `fraction` of the whole.
    """

    left: Array
    right: Array
    residual: Array
    restrict: Callable[[Array], Array] | None = None
    fraction: float = 1.0
    #: Where the sources are the detectors: the factors (n,) for which right = left·ratio.
    ratio: Array | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """An objective's `value` at some χ, with the total fields that it took.

    In the objective's units, `variance` is one measurement's white noise and `excess` the part of
    the value that is not noise. `residual` is ‖Φ − model‖², unweighted. While data are held out, it
    is what the others suggest for all the data, and `unseen` is what the held-out ones suggest.
    """

    value: float
    variance: float
    excess: float
    residual: float
    detector_fields: Array | None = None
    source_fields: Array | None = None
    unseen: float | None = None


class Objective(Protocol):
    """`empty` is the value with no target. A `near` fit supplies the Krylov solver's guesses."""

    modes: Modes
    empty: float

    @property
    def factorized(self) -> bool: ...

    def fit(self, chi: Array, tolerance: float, near: Fit | None) -> Fit: ...

    def terms(self, chi: Array, tolerance: float, fit: Fit) -> tuple[list[Term], Fit]: ...


class _Solved:
    """Keeps the last factorization, which the accepted trial and the next step share."""

    def __init__(self, modes: Modes) -> None:
        self.modes = modes
        self._last: tuple[Array, Scatterer] | None = None

    @property
    def factorized(self) -> bool:
        """Whether the last fit was by a direct solve, which has no tolerance."""
        return self._last is not None and self._last[1].direct

    def scatterer(self, chi: Array, tolerance: float) -> Scatterer:
        if self._last is None or self._last[0] is not chi or not self._last[1].direct:
            self._last = None
            self._last = (chi, self.modes.scatterer(chi, tolerance))
        return self._last[1]


class DataMisfit(_Solved):
    """‖W_A (Φ − A T[D] B) W_Bᵀ‖², with W = 1/hypot(σ, floor) in the singular bases.

    With no `floor` this is the plain misfit, over the measured pairs only, and while `training`
    without the held-out ones. The Jacobian's factors are the total fields ã = a(I − DΓ)⁻¹ and
    b̃ = b(I − DΓ)⁻¹, times dα/dχ.
    """

    def __init__(self, modes: Modes, floor: float | None, training: bool = False) -> None:
        super().__init__(modes)
        self.training = training
        self.mask = modes.frequency.mask & ~(modes.frequency.held_out & training)
        self.masked = not self.mask.all()
        self.floor = None if self.masked else floor
        self.left = modes.detector.weights(self.floor)[:, None]
        self.right = modes.source.weights(self.floor)[:, None]
        self.empty = self._value(np.zeros_like(modes.core))[0]

    def _value(self, model: Array) -> tuple[float, Array]:
        if self.masked:
            residual = self.mask * self.modes.masked_residual(model) / self.modes.scale
        else:
            residual = self.left * (self.modes.core - model) * self.right.T
        return float(np.linalg.norm(residual) ** 2), residual

    def _model(self, alpha: Array, source_fields: Array) -> Array:
        return self.modes.detector.rows @ (alpha * source_fields).T

    def fit(self, chi: Array, tolerance: float, near: Fit | None) -> Fit:
        modes, frequency = self.modes, self.modes.frequency
        scatterer = self.scatterer(chi, tolerance)
        fields = scatterer.total(modes.source.rows, near.source_fields if near else None)
        model = self._model(scatterer.alpha, fields)
        value, residual = self._value(model)
        variance, excess = 0.0, value
        if self.floor is None and np.isfinite(value):
            sigma = None if frequency.noise is None else frequency.noise / modes.scale
            count = int(self.mask.sum()) if self.masked else residual.size
            variance, excess = split_residual(residual, count, sigma)
            variance *= frequency.copies
        guess = near.detector_fields if near else None
        if self.training:
            energy, unseen = frequency.split_energy(modes.masked_residual(model))
        else:
            energy, unseen = modes.residual_energy(model), None
        return Fit(value, variance, excess, energy, guess, fields, unseen)

    def terms(self, chi: Array, tolerance: float, fit: Fit) -> tuple[list[Term], Fit]:
        modes, frequency = self.modes, self.modes.frequency
        scatterer = self.scatterer(chi, tolerance)
        assert fit.source_fields is not None
        p, q = modes.detector.rank(self.floor), modes.source.rank(self.floor)
        lit = fit.source_fields
        if frequency.monostatic:
            seen = lit[:p]
        else:
            seen = scatterer.total(modes.detector.rows[:p], fit.detector_fields)
            fit = replace(fit, detector_fields=seen)
        residual = self._value(self._model(scatterer.alpha, lit))[1]
        left = self.left[:p] * seen
        slope = polarizability_slope(chi, frequency.matrices.self_term)
        right = self.right[:q] * lit[:q] * slope
        if self.masked:
            term = masked_term(modes, left, right, modes.scale * residual, self.mask)
        else:
            term = Term(left, right, residual[:p, :q])
        return [replace(term, ratio=slope if frequency.monostatic else None)], fit


def masked_term(modes: Modes, left: Array, right: Array, residual: Array, mask: Array) -> Term:
    """The plain misfit's term for a residual (detectors, sources) that is zero off the `mask`."""

    def restrict(core: Array) -> Array:
        return modes.project(mask * modes.expand(core))

    return Term(left, right, modes.project(residual), restrict, float(mask.mean()))


class Incompatibility(_Solved):
    """How far D is from every T-matrix that fits the data: min_T ‖(T − D(I + ΓT)) bᵀ‖².

    This is the paper's least-squares rule with T left free wherever the data do not fix it,
    instead of being held at T[D]. Eliminating T gives ‖(ããᴴ + floor²)^−½ (Φ − model) W_Bᵀ‖²: the
    misfit whitened by the detectors' *total* fields. It is bilinear in T and D, and has none of
    the resonances of T[D]. It is summed over both directions, detectors for sources.

    `floors` are (for the side that is whitened, for the side that sends).
    """

    def __init__(self, modes: Modes, floors: tuple[float, float]) -> None:
        super().__init__(modes)
        self.floors = floors
        self.directions = [(modes.detector, modes.source, modes.core)]
        if not modes.frequency.monostatic:
            self.directions.append((modes.source, modes.detector, modes.core.T))
        self.empty = sum(
            float(
                np.sum(
                    np.abs(
                        receiving.weights(floors[0])[:, None] * core * sending.weights(floors[1])
                    )
                    ** 2
                )
            )
            for receiving, sending, core in self.directions
        )

    def _whitened(self, alpha: Array, fit_fields: list[Array]) -> list[tuple[Array, ...]]:
        """For each direction: the whitening's Cholesky factor, the fields, b, and the residual."""
        parts: list[tuple[Array, ...]] = []
        for (receiving, sending, core), fields in zip(self.directions, fit_fields, strict=False):
            p, q = receiving.rank(self.floors[0]), sending.rank(self.floors[1])
            # Scaling the rows first keeps the matrix well conditioned, however small the floor.
            left = receiving.weights(self.floors[0])[:p, None]
            right = sending.weights(self.floors[1])[:q, None]
            seen, incident = left * fields[:p], right * sending.rows[:q]
            covariance = row_gram(seen.astype(complex, copy=False)) + np.diag(
                (self.floors[0] * left[:, 0]) ** 2
            )
            factor = linalg.cholesky(covariance, check_finite=False)
            residual = left * core[:p, :q] * right.T - seen @ (alpha * incident).T
            residual = linalg.solve_triangular(factor, residual, trans="C", check_finite=False)
            parts.append((factor, seen, incident, residual))
        return parts

    def fit(self, chi: Array, tolerance: float, near: Fit | None) -> Fit:
        modes = self.modes
        scatterer = self.scatterer(chi, tolerance)
        seen = scatterer.total(modes.detector.rows, near.detector_fields if near else None)
        lit = seen
        if not modes.frequency.monostatic:
            rows = modes.source.rows[: modes.source.rank(self.floors[0])]
            lit = scatterer.total(rows, near.source_fields if near else None)
        try:
            parts = self._whitened(scatterer.alpha, [seen, lit])
            value = sum(float(np.linalg.norm(part[3]) ** 2) for part in parts)
        except linalg.LinAlgError:
            value = np.inf
        residual = modes.residual_energy((seen * scatterer.alpha) @ modes.source.rows.T)
        return Fit(value, 0.0, value, residual, seen, lit)

    def terms(self, chi: Array, tolerance: float, fit: Fit) -> tuple[list[Term], Fit]:
        assert fit.detector_fields is not None and fit.source_fields is not None
        scatterer = self.scatterer(chi, tolerance)
        slope = polarizability_slope(chi, self.modes.frequency.matrices.self_term)
        terms = []
        fields = [fit.detector_fields, fit.source_fields]
        for factor, seen, incident, residual in self._whitened(scatterer.alpha, fields):
            left = linalg.solve_triangular(factor, seen, trans="C", check_finite=False)
            # The fields of the best data-compatible T, not those of the model.
            completed = scatterer.total(incident + scatterer.radiate(residual.T @ left.conj()))
            terms.append(Term(left, completed * slope, residual))
        return terms, fit
