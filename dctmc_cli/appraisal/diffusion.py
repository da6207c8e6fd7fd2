"""Where diffusion is a poor model of light, or the data cannot part its two coefficients."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.model.fields import Model
from dctmc_cli.model.tissue import Diffuse
from dctmc_cli.problem.problem import Problem

#: Light forgets its direction over about NEAREST transport lengths.
NEAREST = 5
#: Diffusion needs the absorption, and the modulation's ωn/c, to be under RARE times the scattering.
RARE = 0.1


def diffusion_doubts(problem: Problem, model: Model) -> Iterator[Caveat]:
    """For a `model` whose fields are (N,). A wave has none."""
    background, data = problem.medium.background, problem.loss.measurements
    if not isinstance(background, Diffuse):
        return
    tissue, survey, faults = background.tissue, data.survey, []
    reach = NEAREST * tissue.transport
    near = np.isfinite(data.scattered).any(axis=0) & (
        cdist(survey.detectors, survey.sources) < reach
    )
    if near.any():
        faults.append(
            f"{near.sum():,} pairs of fibres are under {NEAREST} transport lengths "
            f"({1e3 * tissue.metres * reach:.2g} mm) apart, so leave those out"
        )
    # Both are over μa + μs′.
    absorbed = (
        tissue.absorption * tissue.transport * (1 + 4 * np.pi * model.chi) / model.field("density")
    )
    if (most := absorbed.max()) > RARE / (1 + RARE):
        faults.append(f"absorption makes up {most:.0%} of μa + μs′ in places, and should be rare")
    if np.imag(data.wavenumbers**2).max() * tissue.transport**2 / 3 > RARE:
        faults.append(
            "the light scatters too seldom within a period, so keep lower frequencies with --at"
        )
    if faults:
        yield Caveat("diffusion", f"diffusion is a poor model here: {'; '.join(faults)}")
    if problem.unknowns.free_density and not data.wavenumbers.real.any():
        yield Caveat(
            "inseparable",
            "steady light cannot part absorption from scattering: many pairs of images fit alike. "
            "Modulate the light, or drop scattering from solver.unknowns",
        )
