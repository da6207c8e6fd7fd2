"""From the measured part of an image's spectrum to the whole image, in passes of one network.

Each pass puts the measured band back as far as its noise allows, and the network then improves the
image. Images are (batch, parts, …), with each part in units of its height in the examples.
"""

from typing import NamedTuple

from dctmc_cli.appraisal.bars.spectrum import restored, transformed
from dctmc_cli.learning.network import Layout, Weights, forward, layout
from dctmc_cli.numerics import Array, namespace

#: Further passes hardly change the image.
PASSES = 6
#: The network sees each part of the image, of the band's correction and of what lies beyond the
#: band, times these factors. They bring all three to about 1, where it learns quickest.
INPUT_SIZES = 3, 15, 9
#: Its outputs, a gate on the image and a term to add, are multiplied by these.
OUTPUT_SIZES = 0.6, 0.1
#: A stored prior is valid only with the same passes and network. Raise this if they change.
VERSION = 1


class Measured(NamedTuple):
    """A `spectrum` on the real FFT with the `precision` of each entry, which is 0 beyond the band.

    `hidden` (batch,) is 1 where the band's outer part has been left out for a test, and else 0.
    """

    spectrum: Array
    precision: Array
    hidden: Array


def network_layout(ndim: int, parts: int, width: int) -> Layout:
    return layout(ndim, width, len(INPUT_SIZES) * parts, len(OUTPUT_SIZES) * parts, conditions=3)


def improved(weights: Weights, image: Array, measured: Measured, number: int) -> Array:
    """After the pass of that `number`, which counts from 0."""
    xp, (_, parts, *sides), precision = namespace(image), image.shape, measured.precision
    shape, axes = tuple(sides), tuple(range(2, image.ndim))
    seen, total = xp.astype(precision > 0, image.dtype), xp.sum(precision, axis=axes, keepdims=True)
    wrong = measured.spectrum - transformed(image, len(shape))
    # Wiener's filter, for an error that is white and as large as the data show it.
    odds = precision * (xp.sum(precision * xp.abs(wrong) ** 2, axis=axes, keepdims=True) / total)
    correction = restored(wrong * (odds / (1 + odds)), shape)
    image = image + correction
    views = image, correction, image - restored(seen * measured.spectrum, shape)
    features = xp.concat(
        [size * view for size, view in zip(INPUT_SIZES, views, strict=True)], axis=1
    )
    # A thousandth of the height is a usual noise, and the conditions should be near 0.
    noise = xp.sum(seen, axis=(1, *axes)) / xp.sum(precision, axis=(1, *axes)) / 1e-3**2
    early = xp.full_like(noise, (1 - number) / (1 + number))
    conditions = xp.stack([xp.log(noise) / 4, early, measured.hidden], axis=1)
    found = xp.moveaxis(forward(weights, xp.moveaxis(features, 1, -1), conditions), -1, 1)
    gate, term = OUTPUT_SIZES[0] * found[:, :parts, ...], OUTPUT_SIZES[1] * found[:, parts:, ...]
    return image * (1 + xp.tanh(gate)) + term


def filled(weights: Weights, image: Array, precision: Array, hidden: bool, shift: int) -> Array:
    """The network's image from the band of another, all of whose other wavevectors are ignored.

    The image is moved by `shift` voxels along each axis meanwhile, which changes only the errors.
    """
    xp, axes = namespace(image), tuple(range(2, image.ndim))
    spectrum = transformed(xp.roll(image, (shift,) * len(axes), axis=axes), len(axes))
    flags = xp.full(image.shape[:1], float(hidden), dtype=image.dtype, device=image.device)
    measured, image = Measured(spectrum, precision, flags), xp.zeros_like(image)
    for number in range(PASSES):
        image = improved(weights, image, measured, number)
    return xp.roll(image, (-shift,) * len(axes), axis=axes)
