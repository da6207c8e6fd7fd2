"""Where a camera's sample lies: from its shadows, and from the depth at which the views agree."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.pixels import filled, screened_images
from dctmc_cli.data.unwrapping import frame, logarithm
from dctmc_cli.model.background import highest
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: VIEWS views are looked at, and each is refocused to DEPTHS depths.
VIEWS, DEPTHS = 24, 96
#: In a shadow, change ≥ min + SHADOW·(max − min). At the sample's depths, agreement ≥ AGREEING·max.
SHADOW, AGREEING = 0.15, 0.3
#: The depths that are searched span at most the image's width over this.
SHALLOWEST = 0.1


def _logarithms(data: Measurements, survey: CameraSurvey, views: Array) -> Iterator[Array]:
    for image in survey.camera.images(data.scattered[0][:, views]):
        logs = logarithm(1 + filled(image, ~np.isnan(image)))
        yield logs - 1j * np.median(logs.imag[frame(logs.shape)])


def _extent(shadow: Array, axes: list[Array]) -> Array:
    """The least and the largest coordinates (2, axes) of a mask."""
    inside = np.nonzero(shadow)
    return np.array([x[[n.min(), n.max()]] for x, n in zip(axes, inside, strict=True)]).T


def _thickness(shadow: Array) -> float:
    """The diameter, in pixels, of the largest disc that a mask's outline holds."""
    return float(
        2 * ndimage.distance_transform_edt(np.pad(ndimage.binary_fill_holes(shadow), 1)).max()
    )


def _refocused(
    data: Measurements, survey: CameraSurvey, views: Array
) -> Iterator[tuple[Array, Array]]:
    """Each view's spectrum, and the radians that each of its waves gains over a unit of depth."""
    camera, k = survey.camera, highest(data.wavenumbers).real
    waves = np.ix_(*(2 * np.pi * fft.fftfreq(n, camera.pitch) / k for n in camera.shape))
    for logs, light in zip(
        _logarithms(data, survey, views), survey.illumination[views], strict=True
    ):
        across = sum((wave + tilt) ** 2 for wave, tilt in zip(waves, light, strict=False))
        gain = k * (np.sqrt(np.maximum(1 - across, 0)) - light[-1])
        yield ((across < camera.sine**2) * fft.fftn(logs)).astype(np.complex64), gain


def _depths(data: Measurements, survey: CameraSurvey, views: Array, reach: float) -> Array | None:
    """The range (2,) of z over which the refocused views agree; None if they do so everywhere."""
    steps = reach * np.linspace(-1, 1, DEPTHS)
    sums, alone = np.zeros((DEPTHS, *survey.camera.shape), np.complex64), 0.0
    cycles = np.ix_(*map(fft.fftfreq, survey.camera.shape))
    # Long waves look the same from any depth.
    weights = np.sqrt(np.sqrt(sum(c**2 for c in cycles))).astype(np.float32)
    for spectrum, gain in _refocused(data, survey, views):
        spectrum = weights * spectrum * np.exp(1j * gain * steps[0]).astype(np.complex64)
        turn = np.exp(1j * gain * (steps[1] - steps[0])).astype(np.complex64)
        alone += float(np.vdot(spectrum, spectrum).real)
        for total in sums:
            total += spectrum
            spectrum *= turn
    agreement = np.array([np.vdot(total, total).real for total in sums]) - alone
    if not agreement.max() > alone / 2:
        return None
    inside = np.flatnonzero(agreement >= AGREEING * agreement.max())
    best, low, high = int(np.argmax(agreement)), inside[0] - 1, inside[-1] + 1
    if best in (0, DEPTHS - 1) or (low < 0 and high == DEPTHS):
        return None
    # Where the range goes on beyond the search, it is taken to be even about its peak.
    low, high = (
        min(low, 2 * best - high) if low < 0 else low,
        max(high, 2 * best - low) if high == DEPTHS else high,
    )
    return survey.camera.focus + steps[0] + (steps[1] - steps[0]) * np.array([low, high])


def sample_bounds(data: Measurements, survey: CameraSurvey) -> tuple[Array, Array]:
    """The corners (ndim,) of a box around the sample.

    A missing cone hides how deep a sample is, and draws tails above and below it. So one that does
    not turn gets its own width beside the depths at which the views agree.
    """
    camera, wavelength = survey.camera, 2 * np.pi / highest(data.wavenumbers).real
    data = screened_images(data)[0]
    lit = np.flatnonzero(~np.isnan(data.scattered[0]).all(axis=0))
    spread = lit[evenly(len(lit), VIEWS)]
    upright = lit[np.argsort(-survey.illumination[lit, -1].round(3), kind="stable")]
    change = np.zeros(camera.shape)
    for logs in _logarithms(
        data, survey, spread if survey.turns else upright[: len(lit) // 8 or 1]
    ):
        change = np.maximum(
            change, ndimage.gaussian_filter(np.abs(logs), wavelength / camera.pitch)
        )
    shadow = change >= change.min() + SHADOW * np.ptp(change)
    low, high = extent = _extent(shadow, camera.axes())
    if survey.turns:
        radius = np.full(survey.ndim, np.abs(extent).max())
        return -radius, radius
    leaves = extent == _extent(np.ones(camera.shape, bool), camera.axes())
    # A fibre that crosses the image is far thinner than the box around it.
    width = min(np.min(high - low), camera.pitch * _thickness(shadow) if leaves.any() else np.inf)
    # The shallower the light, the deeper a sample may lie before its shadows leave the image.
    tilt = np.linalg.norm(survey.illumination[:, :-1], axis=1).max()
    reach = min(2 * np.min(high - low), camera.pitch * max(camera.shape))
    depths = _depths(data, survey, spread, reach / np.clip(2 * tilt, SHALLOWEST, 1))
    middle, half = (camera.focus, 0) if depths is None else (depths.mean(), np.ptp(depths) / 2)
    # Out of focus, tilted light brings in shadows from beyond the image's edge.
    low, high = extent + leaves * [[-1], [1]] * tilt * abs(middle - camera.focus)
    half += width / 2
    return np.append(low, middle - half), np.append(high, middle + half)
