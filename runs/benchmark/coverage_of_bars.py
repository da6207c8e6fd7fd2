"""How well a result's error bars hold its truth."""

from dataclasses import dataclass

import numpy as np
from measure import row, table

from dctmc_cli import api

#: The body's voxels are those with over this share of its largest contrast.
BODY = 0.05
#: So many regions of each scene are measured.
REGIONS = 5


@dataclass(frozen=True)
class Coverage:
    """Each of the `parts` has the share of the body that 2σ holds, and ‖σ‖ over the real error.

    Each of some random `regions` has the error of its mean over that mean's σ.
    """

    parts: dict[str, tuple[float, float]]
    regions: list[float]


def held(
    error: np.ndarray, bars: np.ndarray, body: np.ndarray | slice = np.s_[:]
) -> tuple[float, float]:
    """The share of the body that 2σ holds, and ‖σ‖ over the whole error."""
    return (
        float(np.mean((np.abs(error) <= 2 * bars)[body])),
        float(np.linalg.norm(bars) / np.linalg.norm(error)),
    )


def region_error(result: api.Result, chi: np.ndarray, body: np.ndarray, seed: int) -> float:
    """In a ball around one of the body's voxels."""
    random, grid = np.random.default_rng(seed), result.grid
    center = grid.points()[random.choice(np.flatnonzero(body))]
    radius = grid.spacing * random.uniform(1.5, max(2.5, min(grid.shape) / 5))
    mask = (np.linalg.norm(grid.points() - center, axis=1) < radius).reshape(grid.shape)
    found = api.measure(result, mask, "chi")
    return abs(found["mean"] - chi.real[mask].mean()) / found["sigma"]


def coverage(
    result: api.Result, chi: np.ndarray, density: np.ndarray | None, regions: int = REGIONS
) -> Coverage:
    """Against the true χ and ρ, in the grid's shape."""
    if result.uncertainty is None or result.misfit < 1e-7:
        return Coverage({}, [])
    sought = np.abs((chi - (0 if result.initial is None else result.initial)).real)
    body, missed = sought > BODY * sought.max(), result.chi - chi
    parts = {"Re χ": held(missed.real, result.uncertainty, body)}
    if result.absorption_uncertainty is not None:
        parts["Im χ"] = held(missed.imag, result.absorption_uncertainty, body)
    if result.density_uncertainty is not None:
        parts["ρ"] = held(result.density - density, result.density_uncertainty, body)
    return Coverage(parts, [region_error(result, chi, body, seed) for seed in range(regions)])


def coverage_table(groups: dict[str, list[Coverage]]) -> None:
    header = "images", "2σ holds 80% or more", "under 60%", "‖σ‖ is 0.5 to 2 times the error"
    table("Error bars", "scenes", *header, "less", "median", "regions within 2σ")
    for name, scenes in groups.items():
        for kind, keys in (("", ("Re χ",)), (", Im χ and ρ", ("Im χ", "ρ"))):
            found = [scene.parts[key] for scene in scenes for key in keys if key in scene.parts]
            if not found:
                continue
            shares, widths = np.transpose(found)
            counts = shares >= 0.8, shares < 0.6, (widths >= 0.5) & (widths <= 2), widths < 0.5
            regions = np.array([error for scene in scenes for error in scene.regions])
            within = "" if kind else f"{np.sum(regions <= 2)} of {len(regions)}"
            row(
                name + kind,
                len(found),
                *(int(c.sum()) for c in counts),
                float(np.median(widths)),
                within,
            )
