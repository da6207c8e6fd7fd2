"""Two scans of one specimen: the error bars of their difference, and the stated resolution."""

from functools import partial

import numpy as np
import scenes
import textures
from coverage_of_bars import coverage, coverage_table
from measure import row, table
from specimens import UNSEEN, Specimen, draw_specimen, linear_array, tank, tilted

from dctmc_cli import api
from dctmc_cli.appraisal.bars.point_spread import full_width
from dctmc_cli.numerics import Array


def _grown(pattern: Array, seed: int) -> Array:
    """With a lesion of soft or sharp edges, a sixth of the lattice wide."""
    random = np.random.default_rng(seed)
    centre = random.uniform(0.35, 0.65, pattern.ndim) * pattern.shape
    offsets = np.ix_(*(np.arange(n) - c for n, c in zip(pattern.shape, centre, strict=True)))
    reach = np.sqrt(sum(offset**2 for offset in offsets)) / (min(pattern.shape) / 8)
    return pattern + random.choice([-0.3, 0.3]) * (reach < 1 if seed % 2 else np.exp(-(reach**2)))


def differences(seed: int) -> None:
    """For every other unseen specimen."""
    table(
        "Differences",
        "scene",
        "error",
        "within 2σ",
        "‖σ‖ over the error",
        "over the two scans' ‖σ‖",
    )
    found = []
    for number, specimen in enumerate(UNSEEN[:40:2]):
        scans = (draw_specimen(specimen, seed, c) for c in (None, partial(_grown, seed=number)))
        first, second = (api.invert(*scan) for scan in scans)
        change = api.difference(first, second)
        if change.exit_code == 0:
            truth = change.data.truth
            found.append(bars := coverage(change, truth.chi, truth.density, 10))
            apart = np.linalg.norm([first.uncertainty, second.uncertainty])
            error = change.eta_chi / change.data.truth.error(0 * change.chi)
            row(
                specimen.name,
                error,
                *bars.parts["Re χ"],
                np.linalg.norm(change.uncertainty) / apart,
            )
    coverage_table({"differences": found})


def _with_speck(pattern: Array, shape: tuple[int, ...], strength: float) -> Array:
    """The middle voxel of the grid is raised by that much."""
    cuts, raised = pattern.shape[0] // shape[0], pattern.copy()
    raised[tuple(slice(cuts * (n // 2), cuts * (n // 2 + 1)) for n in shape)] += strength
    return raised


def resolutions(seed: int) -> None:
    """The image of one voxel in a textured specimen: the change that it makes to the whole."""
    table("Resolution, in voxels", "acquisition", "stated", "the width of a speck's image")
    for layout in tank, linear_array, scenes.one_line, tilted:
        specimen = Specimen(layout, textures.tissue, 1, 0.01)
        config, data = draw_specimen(specimen, seed, np.copy)
        shape = tuple(config["grid"]["shape"])
        speck = partial(_with_speck, shape=shape, strength=2)
        before, after = api.invert(config, data), api.invert(*draw_specimen(specimen, seed, speck))
        image, middle, widths = (after.chi - before.chi).real, [n // 2 for n in shape], []
        for axis, place in enumerate(middle):
            profile = image[(*middle[:axis], slice(None), *middle[axis + 1 :])]
            widths.append(full_width(profile[place:], profile[place::-1], shape[axis]))
        pairs = after.resolution[(slice(None), *middle)], widths
        row(layout.__name__, *(" × ".join(f"{w:.2f}" for w in part) for part in pairs))
