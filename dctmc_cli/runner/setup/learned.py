"""Which scans a learned prior can serve, and whether a given one is for this scan."""

from pathlib import Path

import numpy as np

from dctmc_cli.config.schema import Config
from dctmc_cli.files.prior_file import read_prior
from dctmc_cli.files.result_file import checkpoint_path
from dctmc_cli.learning.band import Band
from dctmc_cli.learning.prior import LearnedPrior
from dctmc_cli.model.grid import Grid
from dctmc_cli.problem.problem import Problem

#: A prior serves a scan whose band has at least this `likeness` to its own. A full ring's falls
#: that far if the frequency changes by a tenth.
LIKENESS = 0.8
#: Two grids are alike if their voxels differ in size by less than this, relatively.
SAME_SPACING = 0.01


def check_served(config: Config, problem: Problem) -> None:
    """A learned prior needs χ alone as the unknown, and a JᴴJ that is one filter."""
    plan, medium, operator, solver = problem.plan, problem.medium, problem.operator, config.solver
    narrow = operator.background.band * problem.grid.sides.max() < 2 * np.pi
    obstacles = {
        "echoes and differences, which are migrated": plan.verdict == "echoes",
        "diffuse light": medium.diffuse,
        "a scan without the phase": operator.survey.measured == "amplitude",
        "vector fields": medium.vector,
        "a free surface or extended edges": not medium.immersed,
        "a density or a TE wave": not medium.scalar,
        "a χ that follows a law in frequency": not medium.plain,
        "solver.unknowns: metal": plan.optimiser == "conductor",
        "a starting model, from initial or from picks": problem.unknowns.has_model
        or "first-arrivals" in plan.stages,
        "a grid under a wavelength wide": narrow,
        "solver.path: dense, which allows no first-order steps": solver.path == "dense",
        # The matrices of `gauss-newton` take more room than those steps do.
        "this little memory, which allows no steps on the whole grid": solver.family == "fast"
        and not problem.limits.descent,
    }
    for scan in (scan for scan, holds in obstacles.items() if holds):
        raise config.error(
            "solver.prior", f"a learned prior does not work with {scan}; use the default prior"
        )


def _described(grid: Grid) -> str:
    steps = dict.fromkeys(f"{step:.6g}" for step in grid.steps)
    return f"{list(grid.shape)} with spacing {' and '.join(steps)}"


def grid_mismatch(theirs: Grid, ours: Grid) -> str | None:
    """How images on their grid differ from ours, if they do. The centre does not matter."""
    if theirs.shape == ours.shape and np.allclose(theirs.steps, ours.steps, SAME_SPACING, 0):
        return None
    return f"is for a grid of {_described(theirs)}, but the config's is {_described(ours)}"


def mismatch(prior: LearnedPrior, problem: Problem) -> str | None:
    """Why the prior is not for this scan's grid or acquisition, if it is not."""
    if other := grid_mismatch(prior.grid, problem.grid):
        return other
    if (likeness := prior.band.likeness(Band.of(problem))) < LIKENESS:
        return (
            f"is for another acquisition, which shares only {likeness:.0%} of the measured "
            "wavevectors with this scan's frequencies and transducers"
        )
    return None


def stated_prior(config: Config) -> LearnedPrior | None:
    """That of `solver.prior`, if it names a file and the method takes one."""
    if (name := config.solver.prior_file) is None:
        return None
    if not (path := Path(name)).exists() and checkpoint_path(path).exists():
        path = checkpoint_path(path)
    if (prior := read_prior(path)).record is None:
        raise config.error("solver.prior", f"{path} is unfinished; run `dctmc learn --resume`")
    return prior


def check_suited(config: Config, prior: LearnedPrior, problem: Problem) -> None:
    check_served(config, problem)
    name = config.solver.prior_file
    if reason := mismatch(prior, problem):
        raise config.error("solver.prior", f"{name} {reason}; learn one for this scan")
    if prior.parts == 1 and not problem.unknowns.constraint.real:
        raise config.error(
            "solver.prior",
            f"{name} is for specimens that do not absorb, but solver.constraint, solver.absorption "
            "or the start lets the image absorb; remove that, or learn from a complex χ",
        )
