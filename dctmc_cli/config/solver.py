"""The config's `solver` section, and the solver that it describes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, cast, get_args

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from dctmc_cli.config import plugins
from dctmc_cli.config.fields import (
    Count,
    Index,
    NonNegative,
    Positive,
    Real,
    Section,
    Share,
    is_file,
    key_error,
    names,
)
from dctmc_cli.inverse.driver import Driver
from dctmc_cli.inverse.linear.approximations import Approximation
from dctmc_cli.inverse.linear.solver import LinearOptions, LinearSolver
from dctmc_cli.inverse.recipes import recipe_for
from dctmc_cli.inverse.solver import Solver
from dctmc_cli.model.attenuation import Law
from dctmc_cli.model.constraints import Constraint
from dctmc_cli.plugins.plugin import Plugin
from dctmc_cli.plugins.solver import PluginSolver
from dctmc_cli.priors import PRIORS
from dctmc_cli.problem.problem import Problem
from dctmc_cli.tmatrix.cheap import CheapSolver
from dctmc_cli.tmatrix.known_block import Diagonalisation
from dctmc_cli.tmatrix.solver import PRESETS, DctmcOptions, DctmcSolver
from dctmc_cli.tmatrix.sparsity import SCHEDULES, Phase, SparsitySchedule

if TYPE_CHECKING:
    PriorName = str
else:
    PriorName = Literal[tuple(PRIORS)]

Method = Literal["dctmc", "gauss-newton", "born", "rytov", "mean-field", "delay-and-sum"]
Family = Literal["fast", "paper", "gauss-newton", "linear", "plug-in"]

#: Beyond this, the inverse of the literal least-squares rule takes many seconds an iteration.
LITERAL_VOXELS = 6000
_DESCENT = {"iterations", "prior", "prior_weight", "model_error"}
#: The optional keys that each family of solvers reads.
_USED: dict[Family, set[str]] = {
    "fast": _DESCENT,
    "gauss-newton": _DESCENT | {"weighting"},
    "linear": {"matrix", "regularisation", "model_error"},
    "plug-in": {"iterations", "model_error"},
    "paper": {"iterations", "start", "reciprocity", "rule", "radius", "tikhonov", "cutoff"}
    | {"constraint_form", "sparsity", "keep", "summation", "form", "model_error"},
}


class SparsityPhase(Section):
    """A stretch of the paper's sparsity checks."""

    after: Index
    """The iteration at which it begins."""
    every: Count
    """The iterations between checks."""
    threshold: Share
    """A voxel fails a check if its magnitude of χ is below `threshold` times the largest."""


class Sparsity(Section):
    """A schedule of your own."""

    phases: list[SparsityPhase]
    """In order."""
    strikes: Count = 3
    """The failed checks in a row after which a voxel is dropped."""


def _sparsity_form(value: Any) -> str:
    return "(name)" if isinstance(value, str) else "(own)"


SparsityChoice = Annotated[
    Annotated[Literal["standard", "linear-start", "improved", "none"], Tag("(name)")]
    | Annotated[Sparsity, Tag("(own)")],
    Discriminator(_sparsity_form),
]


def named_plugin(key: str, name: str | None) -> Plugin | None:
    """That of `method` or `prior`, unless it is built in. Raises ValueError if it is unknown."""
    if name is None or (key == "prior" and is_file(name)):
        return None
    if key == "method":
        return plugins.find("solver", name, get_args(Method))
    return plugins.find("prior", name, PRIORS)


class SolverSection(Section):
    """The method. A key that it does not use gives a warning."""

    method: Method | str = "dctmc"
    """The last four are linear, and `delay-and-sum` is for echoes. Or `csi`, for contrast-source
    inversion, or a plug-in's name."""
    options: dict[str, Any] | None = None
    """The keyword arguments of the plug-in that `method` or `prior` names."""
    variant: Literal["fast", "standard", "improved"] = "fast"
    """Of `dctmc`. `standard` and `improved` are the paper's."""
    constraint: Literal["transparent", "passive", "none"] = "transparent"
    """`transparent` keeps χ real, and `passive` lets the image absorb, but never amplify. If it
    is not stated, `fast` and `gauss-newton` take `passive` once the data show absorption."""
    bounds: Annotated[list[Real | None], Field(min_length=2, max_length=2)] | None = None
    """[lower, upper] limits on Re χ; null leaves a side open."""
    unknowns: Annotated[
        list[Literal["chi", "density", "metal", "materials", "absorption", "scattering"]],
        BeforeValidator(names),
    ] = ["chi"]  # noqa: RUF012
    """Density needs several frequencies. `metal`, by itself, fits only a conductor's outline.
    `materials` are passive and dispersive, and are the default in a lossy medium.permittivity.
    Diffuse light has `absorption`, and by default `scattering` too if it is modulated."""
    absorption: Law | None = None
    """The law in frequency of the image's absorption. Naming one lets the image absorb."""
    noise_level: Share | None = None
    """The RMS noise relative to the RMS of the data. By default it is estimated."""
    model_error: Share | None = None
    """The relative misfit, beyond the noise, that still counts as explaining the data. By default
    the verdict allows what leaves the image probably right."""
    path: Literal["auto", "dense", "fft", "sparse", "marching", "spectral"] = "auto"
    """The propagator; `simulate` heeds it too. `sparse` is for 2D, `spectral` for 3D, and
    `marching` for a camera."""
    screening: bool = True
    """Whether dead and loud channels, bins of noise, exact zeros and outliers are left out."""
    iterations: Count | None = None
    """By default no limit for `fast`, 100 for `gauss-newton`, 900 for `standard`, 75 for
    `improved` and up to 2,048 for `csi`."""
    prior: PriorName | str | None = None
    """Or a plug-in's name, or a file from `dctmc learn`. Of `fast` and `gauss-newton`. By default
    the data choose."""
    prior_weight: Positive | None = None
    """A factor on the weight that the prior chooses for itself."""
    weighting: Literal["plain", "singular-values"] | None = None
    """Of `gauss-newton`: by default `singular-values` for complete, noise-free data, and otherwise
    `plain`."""
    matrix: Literal["w", "khk"] | None = None
    """The normal matrix of a linear method; `w` by default."""
    regularisation: Positive | None = None
    """λ² of a linear method, relative to the mean diagonal of its matrix. By default the data
    choose."""
    start: Literal["experimental", "linear"] | None = None
    """The paper's first T: `experimental` in `standard`, `linear` in `improved`."""
    reciprocity: bool | None = None
    """Whether the paper's T is kept symmetric, as it is in `improved`."""
    rule: Literal["least-squares", "diagonal", "step", "inverse-distance"] | None = None
    """How the paper makes V diagonal: `least-squares` in `standard`, `inverse-distance` in
    `improved`."""
    radius: NonNegative | None = None
    """R of the `step` rule, in voxels."""
    summation: Literal["rows", "symmetric"] | None = None
    """Whether a weighted sum runs over the rows of V, the default, or of (V + Vᵀ)/2, which is more
    stable."""
    tikhonov: Share | None = None
    """λ² in the damped iteration α ← α_new − λ²α; 0 by default."""
    cutoff: Annotated[float, Field(ge=1e-16, lt=1)] | None = None
    """The least σ_μσ_ν/σ₁² of a known entry of T. By default it follows from the noise."""
    constraint_form: Literal["projection", "paper"] | None = None
    """`projection` by default; the `paper`'s formula is unstable near α = 0."""
    sparsity: SparsityChoice | None = None
    """When the paper's iteration drops faint voxels. By default it is the variant's own
    schedule."""
    keep: Literal["last", "best"] | None = None
    """Which of the paper's iterates is the result: the `last`, by default, or that with the least
    η_Φ."""
    form: Literal["literal", "cheap"] | None = None
    """Of the least-squares rule without reciprocity. By default it is `cheap` on a grid of over
    6,000 voxels."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("method", "prior"):
            try:
                named_plugin(key, getattr(self, key))
            except ValueError as error:
                raise key_error(key, str(error)) from None
        try:
            if self.plugin:
                self.plugin.keywords(self.options)
        except ValueError as error:
            raise key_error("options", str(error)) from None
        constraint = self.physical_constraint()
        if constraint.lower >= constraint.upper:
            raise key_error("bounds", "the lower bound must be below the upper one")
        of_light = {"absorption"}, {"absorption", "scattering"}
        if set(self.unknowns) not in (
            {"chi"},
            {"chi", "density"},
            {"metal"},
            {"materials"},
            *of_light,
        ):
            raise key_error(
                "unknowns",
                "must hold chi, as in [chi] or [chi, density], or else be metal or materials "
                "alone; for diffuse light, absorption with or without scattering",
            )
        if self.rule == "step" and self.radius is None:
            raise key_error("radius", "rule: step needs a radius, in voxels")
        if self.radius is not None and self.rule not in (None, "step"):
            raise key_error("radius", "belongs to rule: step; remove one of the two")
        if self.form == "cheap" and self.family == "paper" and not self.is_cheap(1):
            raise key_error("form", "cheap is for rule: least-squares without reciprocity")
        return self

    @property
    def plugin(self) -> Plugin | None:
        """The one that is run: the method, or else the prior of a method that takes one."""
        if "prior" in _USED[self.family]:
            return named_plugin("prior", self.prior)
        return named_plugin("method", self.method)

    @property
    def prior_file(self) -> str | None:
        """That of the learned prior, if the method takes one."""
        return self.prior if is_file(self.prior) and "prior" in _USED[self.family] else None

    @property
    def family(self) -> Family:
        if self.method not in get_args(Method):
            return "plug-in"
        if self.method == "dctmc":
            return "fast" if self.variant == "fast" else "paper"
        return "gauss-newton" if self.method == "gauss-newton" else "linear"

    @property
    def label(self) -> str:
        return f"dctmc {self.variant}" if self.method == "dctmc" else self.method

    @property
    def states_constraint(self) -> bool:
        return "constraint" in self.model_fields_set

    def unused_keys(self) -> list[str]:
        """The keys that are set but mean nothing to this method."""
        others = set().union(*_USED.values()) - _USED[self.family]
        return self.given(*sorted(others), *["options"] * (self.plugin is None))

    def physical_constraint(self) -> Constraint:
        lower, upper = self.bounds or (None, None)
        kind = (
            "passive" if self.absorption and self.constraint == "transparent" else self.constraint
        )
        return Constraint(
            kind, -np.inf if lower is None else lower, np.inf if upper is None else upper
        )

    def paper_options(self) -> DctmcOptions:
        """The variant's preset, changed by whichever keys are given."""
        options = PRESETS[self.variant]
        how = options.how
        if self.radius is not None or self.rule == "inverse-distance":
            how = Diagonalisation("weighted-sum", self.radius, how.reciprocity)
        elif self.rule == "least-squares" or self.rule == "diagonal":
            how = Diagonalisation(self.rule, None, how.reciprocity)
        if self.reciprocity is not None:
            how = replace(how, reciprocity=self.reciprocity)
        how = replace(how, symmetric_sum=self.summation == "symmetric")
        schedule = options.schedule
        if isinstance(self.sparsity, Sparsity):
            phases = tuple(Phase(p.after, p.every, p.threshold) for p in self.sparsity.phases)
            schedule = SparsitySchedule(phases, self.sparsity.strikes)
        elif self.sparsity is not None:
            schedule = SCHEDULES[self.sparsity]
        return replace(
            options,
            iterations=self.iterations or options.iterations,
            linear_start=options.linear_start if self.start is None else self.start == "linear",
            how=how,
            schedule=schedule,
            tikhonov=self.tikhonov or 0.0,
            cutoff=self.cutoff,
            paper_constraint=self.constraint_form == "paper",
            keep_best=self.keep == "best",
        )

    def is_cheap(self, voxels: int) -> bool:
        """Whether the paper's iteration takes its cheap form, on a grid of size `voxels`."""
        how = self.paper_options().how
        wanted = self.form == "cheap" if self.form else voxels > LITERAL_VOXELS
        return wanted and how.rule == "least-squares" and not how.reciprocity

    def build(self, problem: Problem) -> Solver:
        if problem.plan.optimiser == "plug-in" and self.plugin:
            return PluginSolver(problem, self.plugin, self.options, self.iterations)
        if problem.plan.optimiser == "t-matrix-iteration":
            columns = problem.grid.size * (3 if problem.medium.vector else 1)
            form = CheapSolver if self.is_cheap(columns) else DctmcSolver
            return form(problem, self.paper_options())
        if problem.plan.optimiser in ("conjugate-gradients", "backpropagation"):
            kind = cast(Approximation, self.method)
            return LinearSolver(
                problem, LinearOptions(kind, self.matrix != "khk", self.regularisation)
            )
        return Driver(problem, recipe_for(problem.plan, self.iterations, self.weighting))
