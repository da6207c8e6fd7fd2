"""One frequency's data, where they are a camera's images."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.gridding import backpropagated
from dctmc_cli.data.pixels import filled
from dctmc_cli.data.unwrapping import logarithm
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: A sample of the views has at least VIEWS of them.
VIEWS = 8
#: The noise is read beyond FINEST·the pixels' band, from enough views to hold NOISE_WAVES such
#: waves. The median of n powers gives σ to 0.72/√n, or twice that under the window.
FINEST, NOISE_WAVES = 0.8, 5000
#: The sample crosses the image's edge if its phase there is over CROSSING times its largest.
CROSSING = 0.2


class ImageData(FrequencyData):
    """Φ (pixels, views). No matrix of them is filled or factorized, and no ray is traced."""

    survey: CameraSurvey
    filled = travel_times = None
    instrument_error, drops_detectors = 0.0, False

    def image(self, view: int) -> Array:
        """Φ of one view, with its gaps filled in."""
        parts = (
            self.survey.camera.images(a[:, view : view + 1])[0] for a in (self.field, self.mask)
        )
        return filled(*parts)

    @cached_property
    def lit(self) -> Array:
        """The numbers of the views that hold any data."""
        return np.flatnonzero(self.mask.any(axis=0))

    def sides_crossed(self, predicted: Array) -> list[str]:
        """Those at which the phase, without its fringes, is well above the background's."""
        camera, field = self.survey.camera, self.select(predicted)
        images = camera.images(field[:, self.lit[evenly(len(self.lit), VIEWS)]])
        phases = np.array([logarithm(1 + image).imag for image in images])
        # Tilted light throws some shadows out of the image, which the other views make up for.
        typical = np.median(
            np.abs(
                ndimage.gaussian_filter(
                    phases, (0, *[np.pi / (self.k.real * camera.pitch)] * len(camera.shape))
                )
            ),
            axis=0,
        )
        return [
            f"{side} {name}"
            for axis, name in enumerate("xy"[: typical.ndim])
            for end, side in ((0, "low"), (-1, "high"))
            if np.take(typical, end, axis).max() > CROSSING * typical.max()
        ]

    @cached_property
    def direct(self) -> Array:
        return self.mask

    def _estimate_noise(self) -> float:
        """From the finest detail, which a lens does not pass. Its power is exponential."""
        shape = self.survey.camera.shape
        window = np.prod(np.meshgrid(*(np.hanning(n + 2)[1:-1] for n in shape), indexing="ij"), 0)
        fine = sum(np.ix_(*(1 * (np.abs(fft.fftfreq(n)) > FINEST / 2) for n in shape))) == len(
            shape
        )
        if not np.any(fine):
            return 0.0
        views = self.lit[evenly(len(self.lit), max(VIEWS, NOISE_WAVES // int(np.sum(fine))))]
        power = np.median([np.abs(fft.fftn(window * self.image(v))[fine]) ** 2 for v in views])
        # The filled gaps add no noise there.
        known = np.mean(self.mask[:, views])
        return float(np.sqrt(power / np.log(2) / np.sum(window**2) / known))

    @property
    def backpropagates(self) -> bool:
        return self.survey.camera.measured != "amplitude"

    def backpropagation(self, approximation: str) -> Array:
        """The linear image (N,) by born, rytov or mean-field, in one pass over the views."""

        def linearized(view: int) -> Array:
            field = self.image(view)
            if approximation == "rytov":
                return logarithm(1 + field)
            return field if approximation == "born" else 1 - np.exp(-logarithm(1 + field))

        device = self.operator.device
        return backpropagated(self.survey, self.k, self.grid, self.lit, linearized, device)
