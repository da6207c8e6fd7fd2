"""The complex field in an off-axis hologram |u + r·e^{−2πi c·x}|², whose carrier c is found.

The sideband u·r·e^{2πi c·x} is moved to zero frequency, and its box of the spectrum is kept
(Takeda, Ina and Kobayashi, 1982). Frequencies are in cycles to a pixel, along (y, x).
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.data.unwrapping import frame, least_deviations, unwrapped
from dctmc_cli.numerics import Array

#: A fringe is under WIDEST_FRINGE pixels wide, and at least FEWEST_FRINGES cross the frame.
WIDEST_FRINGE, FEWEST_FRINGES = 16, 6
#: A carrier's power exceeds STANDS_OUT·the median power of the frequencies as far from zero.
STANDS_OUT = 100
#: The box is this much wider than the lens's band, so that its corners show the noise.
MARGIN = 1.4
#: Without an aperture, the band is BAND_OF_CARRIER·|carrier|: the widest that the image's own
#: intensity, of twice the band, cannot overlap.
BAND_OF_CARRIER = 1 / 3
#: The other two terms leak into the box at the frame's edges. They are subtracted ROUNDS times.
ROUNDS = 2
#: A pixel is hot if its value exceeds HOT·the mean of its surroundings.
HOT = 4


def repaired(hologram: Array) -> Array:
    """With the mean of their surroundings in place of NaN and of hot pixels, which would each
    spread over the field. Fringes swing by at most their mean, so no wave gets near that high."""
    known = ~np.isnan(hologram)
    values, width = np.where(known, hologram, 0), WIDEST_FRINGE // 2
    shares = ndimage.uniform_filter(known.astype(np.float32), width)
    usual = ndimage.uniform_filter(values, width) / np.maximum(shares, 1e-3)
    return np.where(known & (values <= HOT * usual), values, usual)


def find_carrier(hologram: Array, near: Array | None = None) -> Array | None:
    """The strongest fringes' frequency (2,), on the side of `near`; None if there are none."""
    rows, columns = (np.hanning(n + 2)[1:-1].astype(np.float32) for n in hologram.shape)
    power = np.abs(fft.fft2((hologram - hologram.mean()) * rows[:, None] * columns)) ** 2
    fy, fx = np.ix_(*map(fft.fftfreq, hologram.shape))
    lengths, side = np.hypot(fy, fx), np.array([0.1, 1.0]) if near is None else near
    least = max(1 / WIDEST_FRINGE, FEWEST_FRINGES / min(hologram.shape))
    allowed = (lengths > least) & (side[0] * fy + side[1] * fx > 0)
    peak = np.unravel_index(np.argmax(allowed * power), power.shape)
    if not power[peak] > STANDS_OUT * np.median(power[np.abs(lengths - lengths[peak]) < 0.02]):
        return None
    carrier = np.array([fy[peak[0], 0], fx[0, peak[1]]])
    for axis, count in enumerate(power.shape):
        line = np.moveaxis(power, axis, 0)[:, peak[1 - axis]]
        below, at, above = np.sqrt(line.take(peak[axis] + np.arange(-1, 2), mode="wrap"))
        if max(below, above) > 1.01 * at:
            return None
        # For Hann's window, this places a pure tone between the bins.
        carrier[axis] += 2 * (above - below) / (below + 2 * at + above) / count
    return carrier


@dataclass(frozen=True)
class Demodulator:
    """Each pixel of the field stands for `step` × `step` of the hologram's."""

    step: int

    @classmethod
    def for_band(cls, band: float | None, carrier: Array) -> "Demodulator":
        """For a field with frequencies up to `band`. The box stays well clear of zero frequency."""
        reach = np.abs(carrier).max()
        half = MARGIN * band if band else BAND_OF_CARRIER * float(np.linalg.norm(carrier))
        return cls(max(int(0.5 / half), int(np.ceil(0.5 / (0.7 * reach)))))

    def shape(self, given: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(n // self.step for n in given)

    def field(self, hologram: Array, carrier: Array) -> Array:
        """u·r. The cosine transform has no jump at the frame's edge, as Fourier's would."""
        rows, columns = shape = self.shape(hologram.shape)
        sizes = [n * self.step for n in shape]
        first = [(whole - n) // 2 for whole, n in zip(hologram.shape, sizes, strict=True)]
        hologram = hologram[tuple(slice(a, a + n) for a, n in zip(first, sizes, strict=True))]
        down, across = (
            np.exp(2j * np.pi * c * (np.arange(n) - (n - 1) / 2)).astype(np.complex64)
            for c, n in zip(carrier, sizes, strict=True)
        )
        fringes = down[:, None] * across

        # One axis at a time, so that no line outside the box is transformed.
        def box(image: Array) -> Array:
            return fft.dct(fft.dct(image, norm="ortho")[:, :columns], axis=0, norm="ortho")[:rows]

        def spread(spectrum: Array) -> Array:
            tall = fft.idct(spectrum, n=sizes[0], axis=0, norm="ortho")
            return fft.idct(tall, n=sizes[1], norm="ortho")

        sideband, rest = np.zeros(shape, np.complex64), hologram
        for done in range(ROUNDS + 1):
            if done:
                rest = hologram - 2 * (spread(sideband) * fringes).real
            sideband += box((rest - spread(box(rest))) * fringes.conj())
        return fft.idctn(sideband, norm="ortho") / self.step


def levelled(field: Array) -> tuple[Array, Array]:
    """Without the plane through its border's phase; and the unwrapped phase that is then left.

    The reference beam's phase drifts from frame to frame, and its tilt is only known roughly.
    """
    phase, border = unwrapped(np.nan_to_num(field, nan=1)), frame(field.shape)
    terms = np.array([np.ones(field.shape), *np.indices(field.shape) / max(field.shape)])
    plane = np.tensordot(least_deviations(terms[:, border], phase[border]), terms, 1)
    return field * np.exp(-1j * plane), phase - plane
