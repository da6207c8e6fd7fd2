"""Every scene of the scoreboard, by the kind of scan that it stands for."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import camera_scans as camera
import field_scans as fields
import numpy as np
import trace_scans as traces
import volume_scans as volumes
from judging import Scan, simulated
from large import turning_cell
from media import MEDIA, draw_medium
from scenes import RECIPES, draw
from specimens import SPECIMENS, draw_specimen
from strong import SHAPES, draw_strong

#: The sizes of the board. Each of the first three takes in those before it.
SIZES = "quick", "small", "all", "strong"


@dataclass(frozen=True)
class Scene:
    """`draw` makes its scan for a seed. `size` is the least board that it is on."""

    name: str
    kind: str
    size: str
    draw: Callable[[int], Scan]


def _scene(size: str, kind: str, name: str, make: Callable[..., Scan], **settings: Any) -> Scene:
    def drawn(seed: int) -> Scan:
        return make(np.random.default_rng([seed, zlib.crc32(name.encode())]), **settings)

    return Scene(name, kind, size, drawn)


_quick, _small = partial(_scene, "quick"), partial(_scene, "small")

_SMALL = (
    _quick("ring", "ring-discs", fields.ring),
    _quick("wells", "wells-discs", fields.wells),
    _quick("surface", "surface-lens", fields.surface),
    _quick("density", "density-discs", fields.density),
    _quick("te", "te-discs", fields.te),
    _quick("lossy", "lossy-discs", fields.lossy_background),
    _quick("dispersive", "dispersive-discs", fields.dispersive),
    _quick("metal", "metal-bar", fields.metal),
    _quick("analyser", "analyser-discs", fields.analyser),
    _quick("magnitudes", "magnitudes-discs", fields.magnitudes),
    _quick("difference", "difference-of-results", fields.difference),
    _quick("baseline", "baseline-speck", traces.baseline),
    _quick("echoes", "echoes-rods", traces.echoes, nearest=16),
    _small("echoes", "echoes-near-rods", traces.echoes, nearest=8.5),
    _quick("traces", "traces-with-reference", traces.ring_of_traces, reference=True),
    _quick("gains", "traces-without-reference", traces.ring_of_traces, reference=False),
    _quick("radar", "radar-own-picks", traces.radar_picks),
    _small("radar", "radar-waveforms", traces.radar_waveforms),
    _small(
        "radar",
        "radar-known-ground",
        traces.radar_waveforms,
        wave_speed=traces.GROUND,
        q=traces.QUALITY,
    ),
    _quick("turning", "turning-disc", camera.turning_sample, side=24, ndim=2, views=24),
    _small("turning", "turning-ball", camera.turning_sample, side=18, ndim=3, views=24),
    _small("turning", "turning-phase-alone", camera.phase_alone),
    _quick("tilted", "tilted-disc", camera.tilted_light, side=24, ndim=2, views=15),
    _small("tilted", "tilted-ball", camera.tilted_light, side=22, ndim=3, views=20),
    _quick("intensities", "intensities-disc", camera.intensities, side=20, ndim=2, views=15),
    _small("intensities", "intensities-ball", camera.intensities, side=16, ndim=3, views=16),
    _quick("holograms", "holograms-denser", camera.holograms, phase=1.2),
    _small("holograms", "holograms-rarer", camera.holograms, phase=-1.2),
    _quick(
        "bowl", "bowl-core", volumes.layered_ball, width=2, sources=8, detectors=80, path="spectral"
    ),
    _quick("dipoles", "dipoles-fat", volumes.dipoles, side=6, count=10, hertz=[1.5e9]),
    _small("dipoles", "dipoles-two-bands", volumes.dipoles, side=9, count=18, hertz=[1e9, 1.6e9]),
    _small("dipoles", "dipoles-mie", volumes.polarised_waves),
    _quick("volume", "near-field-ball", volumes.near_field),
    _quick("paper", "paper-standard", volumes.paper, variant="standard"),
    _quick("paper", "paper-improved", volumes.paper, variant="improved"),
    _small("paper", "paper-fast", volumes.paper),
    _quick("gauss-newton", "gauss-newton-discs", fields.ring, method="gauss-newton"),
    _quick("linear", "born-discs", fields.ring, contrast=0.01, method="born"),
    _quick("linear", "rytov-discs", fields.ring, contrast=0.02, method="rytov"),
    _small("linear", "mean-field-discs", fields.ring, contrast=0.02, method="mean-field"),
    _small("linear", "born-too-strong", fields.ring, contrast=0.5, method="born"),
)

#: The kind of each larger scene, by the words that its name starts with.
_KINDS = {
    "ring": (
        *("ring", "plane-waves", "wide", "few-views", "tank", "arc", "frame", "sparse-ellipse"),
        "strong",
    ),
    "wells": ("wells", "three-sides", "layered"),
    "surface": ("one-line", "marine"),
    "density": ("density",),
    "te": ("te",),
    "lossy": ("conducting", "lossy"),
    "magnitudes": ("magnitudes",),
    "turning": ("camera", "turning", "short-camera", "half-turn", "oblique-axis"),
    "tilted": ("tilted", "fan"),
    "bowl": ("bowl",),
    "volume": ("planes", "one-plane", "sphere", "boreholes", "flaw", "one-source", "cylinder"),
}


def _simulated(size: str, name: str, make: Callable[[int], tuple]) -> Scene:
    (kind,) = (k for k, words in _KINDS.items() if any(name.startswith(f"{w}-") for w in words))
    return Scene(name, kind, size, lambda seed: simulated(*make(seed)))


SCENES = (
    *_SMALL,
    *(_simulated("all", recipe.name, partial(draw, recipe)) for recipe in RECIPES),
    *(_simulated("all", name, partial(draw_medium, name)) for name in MEDIA),
    _scene("all", "paper", "paper-small", volumes.papers_small_target),
    _simulated("all", "camera-cell", turning_cell),
    _scene("all", "bowl", "bowl-layers", volumes.layered_ball, width=6, sources=40, detectors=300),
    *(_simulated("all", name, partial(draw_specimen, own)) for name, own in SPECIMENS.items()),
    *(
        _simulated("strong", f"strong-{SHAPES[n % 4]}-{n}", partial(draw_strong, n))
        for n in range(20)
    ),
)


def board(size: str) -> list[Scene]:
    sizes = [size] if size == "strong" else SIZES[: SIZES.index(size) + 1]
    return [scene for scene in SCENES if scene.size in sizes]
