"""Whether an image explains the data. The rule is set out in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.forward import scattered_field
from dctmc_cli.physics.survey import Survey
from dctmc_cli.solvers.base import Image
from dctmc_cli.solvers.channel import Channel

#: The relative misfit that counts as round-off.
EXACT_MISFIT = 1e-9


@dataclass(frozen=True)
class Verdict:
    explained: bool
    reason: str


def rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def residual_of(channel: Channel, chi: Array, tolerance: float) -> Array:
    """Φ − model (detectors, sources), zero where not measured."""
    backend = channel.problem.backend
    model = scattered_field(channel.grid, chi, channel.survey, channel.k, backend, tolerance)
    return channel.data - channel.mask * model


def at_noise(channels: list[Channel], misfits: tuple[float, ...]) -> bool:
    """Whether each frequency's relative misfit is down to its noise, within sampling error."""
    return all(
        misfit**2 <= channel.level**2 * (1.02 + 4 / np.sqrt(channel.count)) + EXACT_MISFIT**2
        for channel, misfit in zip(channels, misfits, strict=True)
    )


def thinned(survey: Survey, count: int) -> tuple[Array, Survey]:
    """At most `count` evenly spaced sources: their numbers, and the survey that is left."""
    chosen = np.unique(np.linspace(0, len(survey.sources) - 1, count).astype(int))
    return chosen, Survey(survey.sources[chosen], survey.detectors, survey.plane_waves)


def discretisation_error(channel: Channel, chi: Array) -> float:
    """How much Φ changes, relatively, when each voxel of χ (N,) is cut into 2ᵐ."""
    grid, backend = channel.grid, channel.problem.backend
    chosen, survey = thinned(channel.survey, 7)
    coarse = np.where(np.abs(chi) > 1e-3 * np.abs(chi).max(), chi, 0).reshape(grid.shape)
    fine = np.kron(coarse, np.ones((2,) * grid.ndim))
    try:
        with np.errstate(all="ignore"):
            fields = [
                channel.mask[:, chosen]
                * scattered_field(cells, values, survey, channel.k, backend, 1e-5)
                for cells, values in ((grid, coarse), (grid.refined(2), fine))
            ]
            error = np.linalg.norm(fields[1] - fields[0]) / np.linalg.norm(fields[0])
    except ForwardSolveError:
        return 0.0
    return float(error) if np.isfinite(error) else 0.0


def judge(channels: list[Channel], image: Image, misfits: tuple[float, ...]) -> Verdict:
    noise = rms([c.level for c in channels])
    if at_noise(channels, misfits):
        return Verdict(True, f"noise {noise:.2g}")
    excess = np.sqrt(max(0, rms(list(misfits)) ** 2 - noise**2))
    d = [discretisation_error(c, image.chi) for c in channels]
    return Verdict(
        False,
        f"noise {noise:.2g} excess {excess:.2g} disc {rms(d):.2g} "
        + (str(np.round([misfits, [c.level for c in channels], d], 3)) if len(d) > 1 else ""),
    )
