"""What a user should know before believing an image. docs/trust.md lists the codes."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.bars.information import Posterior
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.data.picks import in_two_wells
from dctmc_cli.model.background import Surface
from dctmc_cli.numerics import Array
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.hessian.born import CONE
from dctmc_cli.problem.problem import Problem

log = logging.getLogger(__name__)

#: With fewer voxels than this to a wavelength, the voxel model errs by tens of percent.
VOXELS_PER_WAVELENGTH = 6
#: Inside the target, whose contrast the image may overshoot, VOXELS_INSIDE voxels are enough.
VOXELS_INSIDE = 4.5
#: The error bars over the prior's: of broad shapes anywhere, and of the voxels of the target.
UNDETERMINED, PRIOR = 0.22, 0.4
#: So few numbers give a body's place and strength at best, and the prior then invents its size.
FEWEST_NUMBERS = 25
#: A face of the grid touches the target if its smoothed |χ| > TOUCHING·the image's amplitude.
TOUCHING = 0.5
#: The model's error is worth a word once it makes the error bars over NOTABLE of the image.
NOTABLE = 0.1
#: Only frequencies this far apart see a wavevector under different angles.
DENSITY_BAND = 1.1
#: A relative error of the propagator that is worth a word.
PROPAGATOR = 0.15


@dataclass(frozen=True)
class Caveat:
    """A warning about an image: a `code` for scripts, and a `message` for people."""

    code: str
    message: str


def warn_of(caveats: Iterable[Caveat]) -> None:
    for caveat in caveats:
        log.warning("%s", caveat.message)


def left_out(notes: list[str]) -> Iterator[Caveat]:
    if notes:
        yield Caveat(
            "left-out",
            f"some data were left out: {'; '.join(notes)}. Check the instrument; NaN marks what "
            "was not measured, and solver.screening: false keeps all else",
        )


def direct_wave(faults: list[str]) -> Iterator[Caveat]:
    """A fit can absorb what the import found: too large a ring passes for a slower background."""
    for sentence in faults:
        yield Caveat("direct-wave", f"the image fits, but {sentence[0].lower()}{sentence[1:]}")


def coarse_grid(operator: ForwardOperator, chi: Array | None = None) -> Iterator[Caveat]:
    """If the grid does not resolve the wave, in the background or in most of the target χ."""
    survey, grid, k = operator.survey, operator.grid, operator.background.band
    voxels, needed = survey.voxels_per_wavelength(k, grid), operator.voxels_per_wavelength
    axis, where = np.argmax(survey.bandwidths(k) * grid.steps), ""
    key = "axial_spacing" if grid.axial_spacing and axis == grid.ndim - 1 else "spacing"
    period = "a wavelength" if survey.bandwidths(k)[axis] == 1 else "the lens's finest period"
    if chi is not None and round(voxels, 1) >= needed:
        body = chi[np.abs(chi) >= 0.5 * np.abs(chi).max()]
        index = np.sqrt(np.abs(1 + 4 * np.pi * np.median(body.real)))
        if voxels >= VOXELS_INSIDE / VOXELS_PER_WAVELENGTH * needed * index:
            return
        voxels, where = voxels / index, " inside the target"
    if round(voxels, 1) < needed:
        yield Caveat(
            "coarse-grid",
            f"grid.{key} is too coarse: {voxels:.1f} voxels to {period}{where}, where "
            f"{needed:g} or more are needed for a faithful model",
        )


def relative_scale(baseline: str | None) -> Iterator[Caveat]:
    """For a migrated image, which may be the change from a `baseline`."""
    shows = f"the change from {baseline}" if baseline else "where the echoes come from"
    yield Caveat(
        "relative",
        f"the image shows {shows}, on a relative scale: its peak is set to 1, since no direct wave "
        "tells the pulse's strength. It takes the background for uniform, and multiple echoes "
        "for reflectors of their own",
    )


def travel_times(
    waveforms: str, zone: float, bent: bool, late: int, delays: Array
) -> Iterator[Caveat]:
    """`late` counts the picks that were left out, and `delays` are those of shots, in seconds."""
    sentence = (
        f"the image comes from the first arrivals alone, along {'bent' if bent else 'straight'} "
        f"rays, since {waveforms}. It shows no detail finer than about {zone:.2g}, and no "
        "absorption"
    )
    if late:
        sentence += f". Picks that came too late for first arrivals were left out: {late:,}"
    if len(delays):
        sentence += (
            f". The time zero was off by up to {np.abs(delays).max():.2g} s in {len(delays)} of "
            "the shots, and was corrected"
        )
    yield Caveat("travel-times", sentence)


def defocused(factor: float | None) -> Iterator[Caveat]:
    """For an image of echoes that is far sharper at that multiple of the stated wave speed."""
    if factor:
        yield Caveat(
            "defocused",
            f"the brightest echo is that of a point if the wave speed is {factor:.2f} times the "
            "stated one. Unless that reflector is curved, as a pipe is, the image is smeared and "
            "at the wrong depth; correct --wave-speed",
        )


def without_phase() -> Caveat:
    return Caveat(
        "undetermined",
        "these intensities hardly show the long waves of the phase, so the image has little more "
        "than a body's edges, and is too faint. Add light from the lens's rim, or defocus",
    )


def no_error_bars() -> Caveat:
    return Caveat("no-error-bars", "the error bars could not be computed for this image")


def well_distance(sentence: str) -> Caveat:
    return Caveat("well-distance", sentence)


def layers(survey: Survey, blocks: tuple[str, ...]) -> Iterator[Caveat]:
    """For an instrument whose named `blocks` were fitted along with the image."""
    if {"delays", "responses"} & set(blocks) and in_two_wells(survey.sources, survey.detectors):
        yield Caveat(
            "layers",
            "each transducer's own delay was fitted, and between two wells a delay that changes "
            "slowly with depth does what a layer does, so broad layers are undetermined. If the "
            "transducers are alike, import the traces with --picks auto",
        )


def field_of_view(sides: list[str]) -> Iterator[Caveat]:
    if sides:
        yield Caveat(
            "field-of-view",
            f"the sample leaves the camera's image (at {', '.join(sides)}). What lies beyond is "
            "not measured, and also distorts what lies near that edge; crop the images less",
        )


def edge(chi: Array, surface: Surface | None = None) -> Iterator[Caveat]:
    """`chi` has the grid's shape."""
    height, faces = RandomField.like(chi).amplitude, []
    for axis, name in enumerate("xyz"[: chi.ndim]):
        for end, side in ((0, "low"), (-1, "high")):
            # A body is several voxels wide where it meets the face, and ringing is not.
            face = np.abs(ndimage.uniform_filter(np.take(chi, end, axis), 3))
            walled = surface and (surface.axis, surface.side) == (axis, 2 * end + 1)
            if chi.shape[axis] > 2 and not walled and face.max() > TOUCHING * height:
                faces.append(f"{side} {name}")
    if faces:
        yield Caveat(
            "edge",
            f"the target touches the grid's edge (at {', '.join(faces)}), and whatever lies beyond "
            "it distorts the image; enlarge grid.shape, or move grid.center",
        )


def structure(excess: float, error: float) -> Iterator[Caveat]:
    """For that `excess` over the noise, which the bars count as a relative `error`."""
    if error > NOTABLE:
        yield Caveat(
            "structured-residual",
            f"the residual has structure beyond the noise, {excess:.1%} of the data, so the error "
            f"bars allow for {error:.0%} of the image; look at `dctmc plot data`, and check the "
            "calibration and the grid",
        )


def inherited(image: Array, deviations: Array) -> Iterator[Caveat]:
    """For an image that no prior has shaped, and so keeps its start where the data are blind."""
    if (share := np.linalg.norm(deviations) / np.linalg.norm(image)) > PRIOR:
        yield Caveat(
            "start",
            f"this method keeps whatever of its start the data cannot see, so the error bars are "
            f"{share:.0%} of the image. Drop --start, or use the default solver",
        )


def cone(share: float) -> Iterator[Caveat]:
    if share > CONE:
        yield Caveat(
            "missing-cone",
            f"no view measures the image's variation along {share:.0%} of all directions. The "
            "prior fills that in, so along the light bodies may come out too long and too faint; "
            "the error bars include this. Tilt the light further, or turn the sample",
        )


def inexact_propagator(error: float) -> Iterator[Caveat]:
    if error > PROPAGATOR:
        yield Caveat(
            "backscatter",
            "the sample is too strong, or the light too steep, for marching, which errs here by "
            f"about {error:.0%}; use solver.path: fft, with {VOXELS_PER_WAVELENGTH} voxels to a "
            "wavelength",
        )


def metal() -> Caveat:
    return Caveat(
        "conductor",
        "the target is a conductor: the image is its outline, and its inside is not determined, "
        "since no wave enters it",
    )


def absorption() -> Caveat:
    return Caveat(
        "absorption",
        "the data show absorption. In so narrow a band, and with no direct wave to check them by, "
        "so would data of too small a scale, or a background that is faster than stated. If the "
        "sample does absorb, state solver.constraint: passive",
    )


def inseparable(problem: Problem) -> Iterator[Caveat]:
    bands = [problem.medium.background.at(k).band for k in problem.operator.wavenumbers]
    if (
        problem.unknowns.free_density
        and problem.medium.background.travels
        and max(bands) < DENSITY_BAND * min(bands)
    ):
        yield Caveat(
            "inseparable",
            "density and wave speed cannot be separated with one frequency, or a narrow band: many "
            "pairs of images fit alike. Add a frequency, or drop density from solver.unknowns",
        )


def doubt(chi: Array, prior: RandomField, spread: Posterior) -> Iterator[Caveat]:
    """`chi` is what the data added to the reference model, in the grid's shape."""
    size = np.abs(chi).ravel()
    # With these weights, a² is the mean of χ² itself.
    voxels = np.linalg.norm(size * spread.voxels) / np.linalg.norm(size**2)
    broad = np.sqrt(np.mean(spread.broad**2) / np.mean(prior.broad_variance())) / prior.amplitude
    few = spread.numbers < min(FEWEST_NUMBERS, chi.size / 4)
    if few or broad > UNDETERMINED:
        why = f"even bodies of its size could be wrong by {broad:.0%} of its contrast unnoticed"
        if few:
            count = round(spread.numbers)
            why = f"at this misfit they fix only about {count} number{'s' * (count != 1)}"
        yield Caveat(
            "undetermined",
            f"the data do not determine the image: {why}. Measure from more sides, closer or at "
            "more frequencies; `dctmc plot resolution` shows what a geometry can see",
        )
    elif voxels > PRIOR:
        yield Caveat(
            "prior",
            f"the image rests on the prior: the data fix its broad shape, but its detail has error "
            f"bars of {voxels:.0%}. Believe its edges only if the target is as simple as it looks; "
            "higher frequencies or less noise would test them",
        )
